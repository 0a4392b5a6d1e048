CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL);
INSERT INTO accounts SELECT id, 1000 FROM generate_series(1, 100000) AS id;
ANALYZE accounts;
