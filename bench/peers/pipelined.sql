-- The same as interactive.sql, in one round trip.
\set payer random(1, 50000)
\set payee random(50001, 100000)
\startpipeline
BEGIN;
UPDATE accounts SET balance = balance - 1 WHERE id = :payer;
UPDATE accounts SET balance = balance + 1 WHERE id = :payee;
COMMIT;
\endpipeline
