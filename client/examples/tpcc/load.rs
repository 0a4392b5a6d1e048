//! The initial population, as in clause 4.3.3 but with filler text. The nodes make the rows themselves.

use std::collections::BTreeMap;

use unanim_client::{Client, Result};

use crate::{DISTRICTS, NODES, Scale, WAREHOUSES, node_of};

const SYLLABLES: [&str; 10] = ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

/// One syllable for each digit of a number below 1000.
pub fn last_name(number: i32) -> String {
    [100, 10, 1].map(|place| SYLLABLES[(number / place % 10) as usize]).concat()
}

const ITEMS: &str = "
    INSERT INTO item
    SELECT i, 1 + i % 10000, 'item ' || i, 1 + i * 7919::bigint % 9901 / 100.0, CASE i % 10 WHEN 0 THEN 'ORIGINAL' ELSE '' END
    FROM generate_series(1, $1) i";

const WAREHOUSE: &str = "
    INSERT INTO warehouse (w_id, w_name, w_tax, w_ytd) VALUES (:w, 'house ' || :w, random() * 0.2, :customers * 100);

    INSERT INTO stock (s_w_id, s_i_id, s_quantity, s_dist, s_data)
    SELECT :w, i_id, 10 + floor(random() * 91), repeat(lpad(i_id::text, 24, '.'), 10), i_data FROM item;

    INSERT INTO district (d_w_id, d_id, d_name, d_tax, d_ytd, d_next_o_id)
    SELECT :w, d, 'area ' || d, random() * 0.2, :customers * 10, :customers + 1 FROM generate_series(1, :districts) d;

    INSERT INTO customer (c_w_id, c_d_id, c_id, c_first, c_last, c_credit, c_discount, c_data)
    SELECT :w, d, c, 'first ' || c, split_part(:names, ' ', (c - 1) % (:customers / 3) + 1),
        CASE WHEN random() < 0.1 THEN 'BC' ELSE 'GC' END, random() * 0.5, repeat('.', 300)
    FROM generate_series(1, :districts) d, generate_series(1, :customers) c;

    INSERT INTO history (h_c_w_id, h_c_d_id, h_c_id, h_w_id, h_d_id, h_amount)
    SELECT c_w_id, c_d_id, c_id, c_w_id, c_d_id, 10 FROM customer WHERE c_w_id = :w;

    INSERT INTO orders (o_w_id, o_d_id, o_id, o_c_id, o_carrier_id, o_ol_cnt, o_all_local)
    SELECT c_w_id, c_d_id, c_id, :customers + 1 - c_id, CASE WHEN c_id <= :delivered THEN 1 + c_id % 10 END,
        5 + floor(random() * 11), true
    FROM customer WHERE c_w_id = :w;

    INSERT INTO new_order SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_w_id = :w AND o_carrier_id IS NULL;

    INSERT INTO order_line
    SELECT o_w_id, o_d_id, o_id, n, 1 + floor(random() * :items), o_w_id,
        CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5,
        CASE WHEN o_carrier_id IS NULL THEN 0.01 + random() * 9999.98 ELSE 0 END, 'loaded'
    FROM orders JOIN generate_series(1, 15) n ON n <= o_ol_cnt WHERE o_w_id = :w";

pub async fn load(client: &Client, scale: Scale) -> Result<()> {
    for node in NODES.map(|name| client.on(name)) {
        for statement in include_str!("schema.sql").split(';') {
            node.execute(statement, ()).await?;
        }
        node.execute(ITEMS, (scale.items(),)).await?;
    }
    let names: Vec<_> = (0..scale.names()).map(last_name).collect();
    for warehouse in 1..=WAREHOUSES {
        let values = BTreeMap::from([
            ("w", unanim_client::Value::from(warehouse)),
            ("districts", DISTRICTS.into()),
            ("customers", scale.customers.into()),
            ("delivered", scale.delivered().into()),
            ("items", scale.items().into()),
            ("names", names.join(" ").into()),
        ]);
        for statement in WAREHOUSE.split(';') {
            client.on(node_of(warehouse)).execute(statement, values.clone()).await?;
        }
    }
    Ok(())
}
