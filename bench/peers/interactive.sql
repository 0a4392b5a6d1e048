-- For pgbench. The two ranges keep transfers from deadlocking.
\set payer random(1, 50000)
\set payee random(50001, 100000)
BEGIN;
UPDATE accounts SET balance = balance - 1 WHERE id = :payer;
UPDATE accounts SET balance = balance + 1 WHERE id = :payee;
COMMIT;
