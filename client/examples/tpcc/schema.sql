DROP TABLE IF EXISTS order_line, new_order, orders, history, customer, district, stock, item, warehouse;

CREATE TABLE warehouse (
    w_id INT PRIMARY KEY,
    w_name VARCHAR(10) NOT NULL,
    w_street_1 VARCHAR(20), w_street_2 VARCHAR(20), w_city VARCHAR(20), w_state CHAR(2), w_zip CHAR(9),
    w_tax NUMERIC(4, 4) NOT NULL,
    w_ytd NUMERIC(12, 2) NOT NULL
);

CREATE TABLE district (
    d_w_id INT REFERENCES warehouse,
    d_id SMALLINT,
    d_name VARCHAR(10) NOT NULL,
    d_street_1 VARCHAR(20), d_street_2 VARCHAR(20), d_city VARCHAR(20), d_state CHAR(2), d_zip CHAR(9),
    d_tax NUMERIC(4, 4) NOT NULL,
    d_ytd NUMERIC(12, 2) NOT NULL,
    d_next_o_id INT NOT NULL,
    PRIMARY KEY (d_w_id, d_id)
);

CREATE TABLE customer (
    c_w_id INT,
    c_d_id SMALLINT,
    c_id INT,
    c_first VARCHAR(16) NOT NULL, c_middle CHAR(2) DEFAULT 'OE', c_last VARCHAR(16) NOT NULL,
    c_street_1 VARCHAR(20), c_street_2 VARCHAR(20), c_city VARCHAR(20), c_state CHAR(2), c_zip CHAR(9),
    c_phone CHAR(16),
    c_since TIMESTAMP NOT NULL DEFAULT localtimestamp,
    c_credit CHAR(2) NOT NULL CHECK (c_credit IN ('GC', 'BC')),
    c_credit_lim NUMERIC(12, 2) NOT NULL DEFAULT 50000,
    c_discount NUMERIC(4, 4) NOT NULL,
    c_balance NUMERIC(12, 2) NOT NULL DEFAULT -10,
    c_ytd_payment NUMERIC(12, 2) NOT NULL DEFAULT 10,
    c_payment_cnt INT NOT NULL DEFAULT 1,
    c_delivery_cnt INT NOT NULL DEFAULT 0,
    c_data VARCHAR(500) NOT NULL,
    PRIMARY KEY (c_w_id, c_d_id, c_id),
    FOREIGN KEY (c_w_id, c_d_id) REFERENCES district
);

CREATE INDEX customer_by_name ON customer (c_w_id, c_d_id, c_last, c_first);

-- The customer may be on the other node, where no foreign key can reach.
CREATE TABLE history (
    h_c_w_id INT NOT NULL, h_c_d_id SMALLINT NOT NULL, h_c_id INT NOT NULL,
    h_w_id INT NOT NULL, h_d_id SMALLINT NOT NULL,
    h_date TIMESTAMP NOT NULL DEFAULT localtimestamp,
    h_amount NUMERIC(6, 2) NOT NULL,
    h_data VARCHAR(24),
    FOREIGN KEY (h_w_id, h_d_id) REFERENCES district
);

CREATE TABLE orders (
    o_w_id INT,
    o_d_id SMALLINT,
    o_id INT,
    o_c_id INT NOT NULL,
    o_entry_d TIMESTAMP NOT NULL DEFAULT localtimestamp,
    o_carrier_id SMALLINT,
    o_ol_cnt SMALLINT NOT NULL,
    o_all_local BOOLEAN NOT NULL,
    PRIMARY KEY (o_w_id, o_d_id, o_id),
    FOREIGN KEY (o_w_id, o_d_id, o_c_id) REFERENCES customer
);

CREATE TABLE new_order (
    no_w_id INT,
    no_d_id SMALLINT,
    no_o_id INT,
    PRIMARY KEY (no_w_id, no_d_id, no_o_id),
    FOREIGN KEY (no_w_id, no_d_id, no_o_id) REFERENCES orders
);

-- It never changes, so each node has a copy.
CREATE TABLE item (
    i_id INT PRIMARY KEY,
    i_im_id INT,
    i_name VARCHAR(24) NOT NULL,
    i_price NUMERIC(5, 2) NOT NULL,
    i_data VARCHAR(50) NOT NULL
);

CREATE TABLE stock (
    s_w_id INT REFERENCES warehouse,
    s_i_id INT REFERENCES item,
    s_quantity SMALLINT NOT NULL CHECK (s_quantity >= 0),
    -- The ten districts' texts, of 24 characters each.
    s_dist CHAR(240) NOT NULL,
    s_ytd INT NOT NULL DEFAULT 0,
    s_order_cnt INT NOT NULL DEFAULT 0,
    s_remote_cnt INT NOT NULL DEFAULT 0,
    s_data VARCHAR(50) NOT NULL,
    PRIMARY KEY (s_w_id, s_i_id)
);

CREATE TABLE order_line (
    ol_w_id INT,
    ol_d_id SMALLINT,
    ol_o_id INT,
    ol_number SMALLINT,
    ol_i_id INT NOT NULL REFERENCES item,
    ol_supply_w_id INT NOT NULL,
    ol_delivery_d TIMESTAMP,
    ol_quantity SMALLINT NOT NULL,
    ol_amount NUMERIC(6, 2) NOT NULL,
    ol_dist_info CHAR(24) NOT NULL,
    PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number),
    FOREIGN KEY (ol_w_id, ol_d_id, ol_o_id) REFERENCES orders
)
