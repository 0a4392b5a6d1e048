-- What a node and PostgreSQL answer alike, errors too. A line that ends in a semicolon is a statement. Any other is a
-- list of expressions.

-- Integers
7 / 2 | -7 / 2 | -7 % 2 | 2+-3 | 2*-3 | 1>=-1 | 1<>-1 | - -1 | +4 | 2 ^ 10 | 6 & 3 | 6 / 0 | 6 % 0 | -2 ^ 2
2147483647 + 1 | 2147483648 + 1 | 9223372036854775807 + 1 | 9223372036854775808 + 1 | -9223372036854775808 / -1
32767::smallint + 1::smallint | 32767::smallint + 1 | 40000::smallint | abs(-2147483648) | abs(-5) | abs(-5.50) | mod(-7, 3)
'12'::int | ' 12 '::int | '1.5'::int | '99999999999'::int | 1.5::int | 2.5::int | -2.5::int | 2.5::float8::int | true::int | 2::boolean

-- Decimals
0.1 + 0.2 | 1.10 * 2.50 | 1.0 * 1 | 0.00 + 1 | 1e3 | 1.5e-3 | .5 | 5. | 1.50 - 1.5 | 10.5 % 3 | -10.5 % 3 | 0.000 * 5 | -0.0
1.0 / 3 | 2.0 / 3 | -2.0 / 3 | 10.0 / 4 | 1 / 3.0 | 100000.0 / 3 | 1.0 / 30000 | 0.001 / 7 | 0.0 / 7 | 12345678901234567890.12 / 7 | 1.0 / 0
99999999999999999999999999999999999999 * 99999999999999999999999999999999999999 | 0.00000000000000000000000000001 / 3
1.005::numeric(5,2) | 999.995::numeric(5,2) | 12345::numeric(5,2) | 0.5::numeric(1) | 0.05::numeric(2,2) | 1::numeric(2,2) | 'abc'::numeric | '1e2'::numeric
round(2.5) | round(-2.5) | round(2.345, 2) | round(1234.5, -2) | round(5, 2) | round(2.5::float8) | round(0.5, 3) | round(0.004, 2) | round(49, -2) | round(0.04, -1)
trunc(2.99) | trunc(-2.99, 1) | ceil(2.1) | ceil(-2.1) | ceil(0.001) | floor(-0.001) | floor(2.9) | floor(7) | sign(-3.2) | sign(0) | div(9, 4) | div(9.5, 0.5)
sqrt(16) | sqrt(2::float8) | sqrt(2.0) | sqrt(-1) | power(2, 0.5::float8) | power(1.05, 10) | power(0, -1) | power(-8, 0.5) | exp(0) | ln(1) | ln(0) | log(1000) | pi()
greatest(1, 2.5, NULL) | least('b', 'a') | coalesce(NULL, 2, 3.5) | nullif(1, 1) | nullif(1, 2) | nullif(1.0, 1) | coalesce(1, 1 / 1) | coalesce(1, 'x')

-- Floats
0.1::float8 + 0.2::float8 | 0.1::real | 0.1::real + 1 | 0.1::real * 0.1::real | 1e15::float8 | 123456789012345::float8 | 1e-5::float8 | 1234567::real | 1e308::float8 * 10
'NaN'::float8 = 'NaN'::float8 | 'NaN'::float8 > 'Infinity'::float8 | '-inf'::real | 1e39::real | '1e400'::float8 | 1::float8 / 0 | 0.1::real = 0.1 | 0.1::float8::numeric | (1::float8 / 3)::numeric | 1e20::float8::int

-- Text
'a' || 'b' | 'a' || 1 | 1.50 || 'x' | 'a' || NULL | 'a' || true | 1 || 2 | concat('a', NULL, 1, true) | concat_ws('-', 'a', NULL, 'b') | E'a\nb' | $$it's$$ | 'B' < 'a'
length('héllo') | octet_length('héllo') | upper('aB') | lower('aB') | initcap('hELLO wOR-ld') | reverse('abé') | ascii('é') | chr(233) | repeat('ab', 3) | repeat('a', -1)
substr('héllo', 2) | substr('hello', 0, 3) | substr('hello', -5, 3) | substr('hello', 2, -1) | substring('hello' FROM 2 FOR 2) | substring('hello' FOR 2) | left('hello', -2) | right('hello', -2) | right('hello', 9)
trim('  a ') | trim(LEADING 'x' FROM 'xxax') | trim(TRAILING 'x' FROM 'xxax') | trim(BOTH FROM ' a ') | ltrim('zzya', 'yz') | rtrim('a  ') | btrim('xax', 'x') | lpad('7', 3, '0') | lpad('hello', 2) | rpad('a', 4, 'xy')
position('l' IN 'héllo') | strpos('abc', '') | strpos('abc', 'z') | replace('aaa', 'a', 'bb') | replace('abc', '', 'x') | translate('abc', 'ab', 'x') | split_part('a,b', ',', 2) | split_part('a,b', ',', -1) | split_part('a,b', ',', 3) | starts_with('abc', 'ab')
'abc' LIKE 'a%' | 'abc' LIKE '_b_' | 'abc' LIKE 'b%' | 'a%' LIKE 'a\%' | 'a%' LIKE 'a!%' ESCAPE '!' | 'aXbXc' LIKE '%X%c' | '' LIKE '%' | 'ABC' ILIKE 'a%' | 'abc' NOT LIKE '%z' | NULL LIKE 'a' | 'ab' LIKE 'a\'
'ab'::char(4) | 'ab'::char(4) || 'x' | length('ab'::char(4)) | 'ab'::char(4) = 'ab  ' | 'ab'::char(4) = 'ab '::text | 'ab'::char(4) = 'ab '::varchar(5) | 'ab'::char(4) LIKE 'ab' | 'abcdef'::varchar(3) | 'abc'::char | 12345::varchar(3)
'\x00ff'::bytea | 'a\\b\001'::bytea | length('\x0102'::bytea) | '\x01'::bytea || '\x02'::bytea | '\x01'::bytea < '\x0100'::bytea | encode('hi', 'hex') | decode('6869', 'hex')
'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'::uuid | 'a0eebc999c0b4ef8bb6d6bb9bd380a11'::uuid::text | 'nope'::uuid | 'yes'::boolean | 'maybe'::boolean | true::text

-- Dates and times
DATE '2024-02-29' + 365 | DATE '2024-03-01' - DATE '2024-02-01' | DATE '2024-03-01' - 1 | DATE '2023-02-29' | DATE 'soon' | '20240229'::date | DATE '2024-01-31' + INTERVAL '1 month' | DATE '2024-01-01' < TIMESTAMP '2024-01-01 00:00:01'
TIMESTAMP '2024-01-02 03:04:05.678' | '2024-01-02T03:04'::timestamp | '2024-01-02 03:04:05+02'::timestamp | '2024-01-02 03:04:05+02'::timestamptz | '2024-01-02 03:04:05-05:30'::timestamptz | '2024-01-02 03:04:05Z'::timestamptz | '2024-01-02 25:00'::timestamp | '2024-01-02 24:00'::timestamp
'2024-01-02 03:04:05.6789'::timestamp(2) | TIMESTAMP '2024-01-02 03:04:05'::date | TIMESTAMP '2024-03-01' - TIMESTAMP '2024-01-01 06:00' | TIMESTAMP '2024-01-01' - TIMESTAMP '2024-03-01 06:00' | TIMESTAMP WITH TIME ZONE '2024-01-01 00:00+01' - INTERVAL '90 minutes' | TIMESTAMP '2024-01-01' AT TIME ZONE 'UTC'
INTERVAL '1 year 14 months 3 days 04:05:06.5' | INTERVAL '-1 day 2 hours' | INTERVAL '1.5 days' | INTERVAL '1.5 months' | INTERVAL '0' | INTERVAL '2' HOUR | INTERVAL '3 weeks ago' | INTERVAL '1 day' * 2.5 | INTERVAL '1 month' / 4 | -INTERVAL '1 day' | INTERVAL '30 days' = INTERVAL '1 month' | INTERVAL 'long'
extract(year FROM DATE '2024-02-29') | extract(dow FROM DATE '2024-02-29') | extract(doy FROM DATE '2024-12-31') | extract(week FROM DATE '2021-01-03') | extract(quarter FROM DATE '2024-07-01') | extract(second FROM TIMESTAMP '2024-01-01 00:00:05.25') | extract(epoch FROM TIMESTAMP '2024-01-01') | extract(epoch FROM INTERVAL '1 year 1 day') | extract(hour FROM INTERVAL '50 hours') | date_part('month', DATE '2024-02-29')
date_trunc('month', TIMESTAMP '2024-02-29 10:11') | date_trunc('week', DATE '2024-02-29') | date_trunc('hour', TIMESTAMP '1960-02-29 10:11') | date_trunc('quarter', TIMESTAMP '2024-08-15') | date_trunc('year', TIMESTAMP '2024-08-15') | date_trunc('never', now()) | make_date(2024, 2, 29) | make_date(2023, 2, 29)
age(TIMESTAMP '2024-03-01', TIMESTAMP '2001-04-10 12:00') | age(TIMESTAMP '2024-01-31', TIMESTAMP '2024-03-01') | to_timestamp(86400.5) | now() = current_timestamp | current_date = now()::date | localtimestamp <= clock_timestamp() | now() + now()
to_char(TIMESTAMP '2024-02-09 15:04:05.123456', 'YYYY-MM-DD HH24:MI:SS.US') | to_char(DATE '2024-02-09', 'Day, DD Month YY') | to_char(DATE '2024-02-09', 'FMDay, FMDD FMMonth "of" YYYY') | to_char(TIMESTAMP '2024-02-09 00:04', 'dy mon HH12:MI am Q IW DDD D MS') | to_char(DATE '2024-02-09', 'DD-MON-YYYY')
to_date('09/02/2024', 'DD/MM/YYYY') | to_date('20240209', 'YYYYMMDD') | to_date('9 feb 24', 'DD MON YY') | to_date('2024-13-01', 'YYYY-MM-DD') | to_date('x', 'YYYY') | to_timestamp('2024-02-09 03:04 PM', 'YYYY-MM-DD HH12:MI AM') | to_timestamp('2024-02-09 03:04:05.25', 'YYYY-MM-DD HH24:MI:SS.MS')
to_char(1234.5, '9,999.99') | to_char(-12.345, '9,999.99') | to_char(0.5, '990.00') | to_char(0.5, '999.99') | to_char(0, '999') | to_char(42, '00000') | to_char(12345, '999') | to_char(1234.5, 'FM9,999.00') | to_char(1234.5, 'FM999,999.99') | to_char(12, 'FM99.99') | to_char(0, 'FM9.99') | to_char(5, 'S99') | to_char(-5, '99MI') | to_char(5, '$99.00') | to_number('1,234.50', '9,999.99')

-- Logic
NULL AND false | NULL OR true | NOT NULL | NULL IS UNKNOWN | NULL IS NOT TRUE | false IS FALSE | 1 IN (2, NULL) | 1 NOT IN (2, NULL) | NULL IS NOT DISTINCT FROM NULL | 1 BETWEEN NULL AND 0 | 1 = 1 IS TRUE | NOT 1 = 2
(1, NULL) = (1, 2) | (1, NULL) = (2, 2) | (1, 2) < (1, 3) | (1, NULL) < (2, 0) | (1, 2) IN ((1, 3), (1, 2)) | (1, 2) IN (SELECT 1, NULL::int) | (1, NULL) NOT IN (SELECT 2, 2) | NULL::int IN (SELECT 1 WHERE false) | 1 = ALL (SELECT 1 WHERE false)
CASE WHEN false THEN 1 END | CASE 1 WHEN 1.0 THEN 'a' ELSE 'b' END | CASE WHEN true THEN 1 ELSE 2.5 END | CASE WHEN 1 THEN 1 END | CASE WHEN true THEN 1 ELSE true END | 1 = 'a'::text | 1 + true | (SELECT 1 UNION SELECT 2) | (SELECT 1, 2) | nothing(1) | now()::int

-- Queries
CREATE TABLE dept (id SERIAL PRIMARY KEY, name VARCHAR(10) NOT NULL UNIQUE, boss INT);
CREATE TABLE emp (id INT GENERATED ALWAYS AS IDENTITY (START WITH 10 INCREMENT BY 5) PRIMARY KEY, name TEXT, dept INT REFERENCES dept ON DELETE SET NULL ON UPDATE CASCADE, pay NUMERIC(7,2) DEFAULT 100 CHECK (pay > 0), code CHAR(3), big BIGINT);
INSERT INTO dept (name) VALUES ('sales'), ('stock'), ('empty') RETURNING *;
INSERT INTO emp (name, dept, pay, code, big) VALUES ('ann', 1, 10.005, 'a', 9223372036854775807), ('bob', 1, DEFAULT, 'bb ', 5), ('cy', 2, 30, NULL, NULL), ('di', NULL, 30, 'ddd  ', 1) RETURNING *;
SELECT count(*), count(dept), count(DISTINCT pay), sum(pay), avg(pay), avg(id), min(name), max(code), sum(big), sum(big) / 2, sum(id) / 4 FROM emp;
SELECT round(stddev(pay)::numeric, 6), round(var_pop(id)::numeric, 6), string_agg(name, ',' ORDER BY pay DESC, name), bool_and(pay > 20) FROM emp;
SELECT count(*), sum(pay), max(name) FROM emp WHERE false;
SELECT dept, count(*) FROM emp WHERE false GROUP BY dept;
SELECT 1 FROM emp HAVING count(*) > 1;
SELECT pay > 20 AS rich, count(*) FROM emp GROUP BY rich ORDER BY 2, rich;
SELECT upper(name) || '!' FROM emp GROUP BY upper(name) ORDER BY 1;
SELECT d.name, count(e.id) FROM dept d LEFT JOIN emp e ON e.dept = d.id GROUP BY d.id ORDER BY count(e.id) DESC;
SELECT name, count(*) FROM emp GROUP BY dept;
SELECT dept, (SELECT max(id) FROM dept WHERE name = emp.name) FROM emp GROUP BY dept;
SELECT dept FROM emp GROUP BY 3;
SELECT count(*) FROM emp GROUP BY 1;
SELECT name FROM emp, dept;
SELECT * FROM emp, emp;
SELECT emp.name FROM emp e;
SELECT id AS a, name AS a FROM emp ORDER BY a;
SELECT DISTINCT dept FROM emp ORDER BY name;
SELECT DISTINCT ON (dept) dept, name FROM emp ORDER BY dept, pay DESC;
SELECT * FROM (SELECT dept AS id, pay FROM emp) e FULL JOIN dept USING (id) ORDER BY 1, 2;
SELECT * FROM (SELECT dept AS id, pay FROM emp) e NATURAL RIGHT JOIN dept ORDER BY 1, 2;
SELECT count(*) FROM emp CROSS JOIN dept JOIN (dept a JOIN dept b ON a.id < b.id) ON a.id = emp.dept;
SELECT name FROM emp ORDER BY pay DESC, id OFFSET 1 ROW FETCH NEXT 2 ROWS ONLY;
SELECT name FROM emp ORDER BY id LIMIT ALL OFFSET 3;
SELECT name FROM emp LIMIT -1;
SELECT name FROM emp OFFSET -1;
SELECT 1 UNION SELECT 2.5 UNION ALL SELECT NULL UNION ALL SELECT '7' ORDER BY 1;
SELECT 1 UNION SELECT 2 INTERSECT SELECT 3;
SELECT 1 UNION SELECT 'a'::text;
SELECT 1 UNION SELECT 1, 2;
(SELECT name FROM emp ORDER BY id LIMIT 2) UNION ALL (SELECT name FROM dept ORDER BY id DESC LIMIT 1) ORDER BY name DESC;
VALUES (2, 'b'), (1.5, NULL) ORDER BY column1;
SELECT sum(n), count(*) FROM generate_series(10, 1, -3) AS n;
WITH a AS (SELECT id FROM dept), b (n) AS (SELECT max(id) FROM a) SELECT id, n FROM a, b WHERE id IN (SELECT id + 1 FROM a) ORDER BY id;
SELECT name, (WITH mine AS (SELECT * FROM emp WHERE dept = d.id) SELECT (SELECT count(*) FROM mine)) FROM dept d ORDER BY id;
WITH RECURSIVE fib (a, b) AS (SELECT 1, 1 UNION ALL SELECT b, a + b FROM fib WHERE b < 50) SELECT a FROM fib;
WITH RECURSIVE ring (n) AS (SELECT 0 UNION SELECT (n + 2) % 6 FROM ring) SELECT n FROM ring ORDER BY n;
WITH RECURSIVE ever (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ever) SELECT n FROM ever LIMIT 3;
WITH RECURSIVE twice (n) AS (SELECT 1 UNION ALL SELECT a.n FROM twice a, twice b) SELECT n FROM twice;
SELECT id * 1.0, id * 1.000, id ISNULL, name AS top, name sort FROM ONLY emp ORDER BY id * 1.0;
SELECT sum(id * 1.0), sum(id * 1.00) FROM emp;
SELECT -id AS id FROM emp GROUP BY (1) ORDER BY (id);
SELECT count(*) FROM (SELECT 1 / (id - 10) FROM emp) e;
SELECT NULL + id / 0 FROM emp WHERE NOT id / 0 BETWEEN NULL AND NULL OR NULL IS NULL;
SELECT id FROM emp WHERE id / 0 = 1 AND NULL = 1;
SELECT count(*) FROM emp JOIN dept a JOIN dept b ON a.id < b.id ON a.id = emp.dept;
SELECT count(*) FROM emp CROSS JOIN dept a JOIN dept b ON b.id = emp.dept;
SELECT e.name FROM emp e, dept d WHERE d.id = e.dept ORDER BY 1 FOR NO KEY UPDATE OF e, d NOWAIT;
UPDATE emp SET d.name = 'x' FROM dept d;

-- Writes and constraints
INSERT INTO dept (name) VALUES ('far too long a name');
INSERT INTO dept (id, name) VALUES (9, 'sales');
INSERT INTO dept (id, name) VALUES (9, NULL);
INSERT INTO dept (id, name) VALUES ('x', 'y');
INSERT INTO dept (id, name) VALUES (true, 'y');
INSERT INTO emp (id) VALUES (1);
INSERT INTO emp (id, pay) OVERRIDING SYSTEM VALUE VALUES (1, 100000);
INSERT INTO emp (id, pay) OVERRIDING SYSTEM VALUE VALUES (1, 0.001);
INSERT INTO emp (id, dept) OVERRIDING SYSTEM VALUE VALUES (1, 99);
INSERT INTO emp DEFAULT VALUES RETURNING id, pay;
UPDATE emp SET id = 1;
UPDATE emp SET (name, pay) = ('eve', DEFAULT) WHERE name IS NULL RETURNING *;
UPDATE emp SET pay = pay * 1.015 FROM dept WHERE dept.id = emp.dept AND dept.name = 'stock' RETURNING emp.name, pay, dept.name;
UPDATE emp SET pay = (SELECT sum(pay) FROM emp) WHERE dept = 1;
INSERT INTO dept (id, name) VALUES (7, 'sales'), (8, 'new') ON CONFLICT (name) DO UPDATE SET boss = excluded.id + dept.id RETURNING *;
INSERT INTO dept (id, name) VALUES (20, 'dup'), (21, 'dup') ON CONFLICT (name) DO UPDATE SET boss = 0;
INSERT INTO dept (id, name) VALUES (20, 'dup'), (21, 'dup') ON CONFLICT ON CONSTRAINT dept_name_key DO NOTHING;
INSERT INTO dept (id, name) VALUES (1, 'other') ON CONFLICT (name) DO NOTHING;
INSERT INTO dept (id, name) VALUES (1, 'other') ON CONFLICT (boss) DO NOTHING;
MERGE INTO dept d USING (VALUES (1, 'x'), (3, 'y'), (30, 'z')) v (id, name) ON d.id = v.id WHEN MATCHED AND v.name = 'y' THEN DELETE WHEN MATCHED THEN UPDATE SET boss = 5 WHEN NOT MATCHED THEN INSERT (id, name) VALUES (v.id, v.name);
MERGE INTO dept d USING (VALUES (1), (1)) v (id) ON d.id = v.id WHEN MATCHED THEN UPDATE SET boss = 6;
UPDATE dept SET id = 11 WHERE id = 1;
DELETE FROM dept WHERE id = 2;
SELECT * FROM dept ORDER BY id;
SELECT * FROM emp ORDER BY id;

-- Schema
CREATE VIEW paid (who) AS SELECT name, pay FROM emp WHERE pay > 50;
CREATE VIEW everything AS SELECT * FROM dept;
ALTER TABLE emp RENAME COLUMN pay TO wage;
ALTER TABLE dept ADD COLUMN floor INT NOT NULL DEFAULT 3, ADD CONSTRAINT low CHECK (floor < 9);
ALTER TABLE dept RENAME TO division;
SELECT * FROM paid ORDER BY who;
SELECT * FROM everything ORDER BY id;
CREATE VIEW best (person, twice, amount) AS SELECT who, pay * 2, pay FROM paid p WHERE pay > 60;
INSERT INTO best (amount, person) VALUES (55, 'fay'), (70, 'gus') RETURNING *;
UPDATE best b SET amount = twice + 1 WHERE b.person > 'e' RETURNING *;
UPDATE best SET twice = 1;
UPDATE best SET dept = 1;
DELETE FROM best WHERE person IN ('fay', 'gus');
DELETE FROM paid WHERE who = 'fay' RETURNING pay;
UPDATE emp SET wage = -1;
ALTER TABLE emp DROP COLUMN wage;
ALTER TABLE emp DROP COLUMN code;
ALTER TABLE emp ADD COLUMN code INT NOT NULL;
ALTER TABLE emp ADD COLUMN code SERIAL;
ALTER TABLE emp ADD COLUMN name INT;
ALTER TABLE emp ADD COLUMN IF NOT EXISTS name INT;
ALTER TABLE emp ADD UNIQUE (dept);
ALTER TABLE emp ADD CHECK (big < 3);
ALTER TABLE emp ADD FOREIGN KEY (code) REFERENCES division (id);
ALTER TABLE emp ADD FOREIGN KEY (code) REFERENCES division (floor);
ALTER TABLE emp ALTER COLUMN dept SET NOT NULL;
ALTER TABLE emp ALTER COLUMN big TYPE INT;
ALTER TABLE emp ALTER COLUMN big TYPE NUMERIC(25, 1);
ALTER TABLE division RENAME CONSTRAINT low TO lower;
ALTER TABLE division DROP CONSTRAINT low;
ALTER TABLE division DROP CONSTRAINT lower;
ALTER TABLE division DROP CONSTRAINT dept_pkey;
UPDATE division SET floor = 10;
SELECT id, name, dept, wage, big, code > 0 FROM emp ORDER BY id;
CREATE OR REPLACE VIEW paid AS SELECT 1 AS who;
CREATE TABLE copy AS SELECT name, wage * 2 AS twice FROM emp WHERE dept IS NOT NULL;
SELECT * FROM copy ORDER BY name;
CREATE TABLE paid (a INT);
CREATE INDEX by_wage ON emp (wage);
CREATE INDEX by_wage ON copy (twice);
CREATE INDEX IF NOT EXISTS by_wage ON emp (wage);
DROP INDEX by_wage;
DROP INDEX by_wage;
DROP TABLE paid;
DROP TABLE division;
TRUNCATE division;
TRUNCATE division RESTART IDENTITY CASCADE;
INSERT INTO division (name) VALUES ('again') RETURNING id;
SELECT count(*) FROM emp;
DROP TABLE division CASCADE;
SELECT * FROM everything;
INSERT INTO emp (dept) VALUES (99) RETURNING id;
CREATE SEQUENCE down INCREMENT BY -2 MINVALUE 1 MAXVALUE 5;
SELECT nextval('down'), currval('down') FROM generate_series(1, 3);
nextval('down') | setval('down', 4) | nextval('down') | setval('down', 9) | nextval('nowhere') | nextval('emp')
ALTER SEQUENCE down CYCLE RESTART WITH 3;
SELECT nextval('down') FROM generate_series(1, 4);
CREATE TABLE drawn (n INT DEFAULT nextval('down'));
DROP SEQUENCE down;
DROP SEQUENCE down CASCADE;
INSERT INTO drawn DEFAULT VALUES RETURNING n;
