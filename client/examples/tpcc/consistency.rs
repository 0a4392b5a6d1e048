//! The twelve consistency conditions of clause 3.3.2, and one more for stock.

use std::collections::BTreeMap;

use unanim_client::bigdecimal::{BigDecimal, Zero};
use unanim_client::{Client, Result};

use crate::{NODES, Scale};

const DELIVERED: &str = "
    WITH delivered (w, d, c, amount) AS (
        SELECT o_w_id, o_d_id, o_c_id, sum(ol_amount)
        FROM orders JOIN order_line ON (ol_w_id, ol_d_id, ol_o_id) = (o_w_id, o_d_id, o_id)
        WHERE ol_delivery_d IS NOT NULL GROUP BY 1, 2, 3
    ), owed AS (
        SELECT customer.*, coalesce(amount, 0) AS amount
        FROM customer LEFT JOIN delivered ON (w, d, c) = (c_w_id, c_d_id, c_id)
    )";

/// Each selects, on one node, the rows that break it.
fn within_a_node(scale: Scale) -> Vec<(&'static str, String)> {
    let in_district = |what: &str, table: &str, prefix: &str| {
        format!("(SELECT {what} FROM {table} WHERE {prefix}_w_id = d_w_id AND {prefix}_d_id = d_id)")
    };
    let district_unless = |a: &str, b: &str| format!("SELECT 1 FROM district WHERE {a} IS DISTINCT FROM {b}");
    let warehouse_unless =
        |sum: &str| format!("SELECT 1 FROM warehouse WHERE w_ytd IS DISTINCT FROM (SELECT {sum} = w_id)");
    let of_order = "(ol_w_id, ol_d_id, ol_o_id) = (o_w_id, o_d_id, o_id)";
    let waiting = in_district("count(*)", "new_order", "no");
    vec![
        ("1", warehouse_unless("sum(d_ytd) FROM district WHERE d_w_id")),
        ("2, orders", district_unless("d_next_o_id - 1", &in_district("max(o_id)", "orders", "o"))),
        ("2, new orders", district_unless("d_next_o_id - 1", &in_district("max(no_o_id)", "new_order", "no"))),
        ("3", district_unless(&in_district("max(no_o_id) - min(no_o_id) + 1", "new_order", "no"), &waiting)),
        (
            "4",
            district_unless(&in_district("sum(o_ol_cnt)", "orders", "o"), &in_district("count(*)", "order_line", "ol")),
        ),
        (
            "5",
            "SELECT 1 FROM orders FULL JOIN new_order ON (no_w_id, no_d_id, no_o_id) = (o_w_id, o_d_id, o_id)
             WHERE o_id IS NULL OR (o_carrier_id IS NULL) <> (no_o_id IS NOT NULL)"
                .to_owned(),
        ),
        ("6", format!("SELECT 1 FROM orders WHERE o_ol_cnt <> (SELECT count(*) FROM order_line WHERE {of_order})")),
        (
            "7",
            format!(
                "SELECT 1 FROM orders JOIN order_line ON {of_order} WHERE (ol_delivery_d IS NULL) <> (o_carrier_id IS NULL)"
            ),
        ),
        ("8", warehouse_unless("sum(h_amount) FROM history WHERE h_w_id")),
        ("9", district_unless("d_ytd", &in_district("sum(h_amount)", "history", "h"))),
        (
            "11",
            district_unless(
                &format!("{} - {waiting}", in_district("count(*)", "orders", "o")),
                &scale.delivered().to_string(),
            ),
        ),
        ("12", format!("{DELIVERED} SELECT 1 FROM owed WHERE c_balance + c_ytd_payment <> amount")),
    ]
}

/// Each selects keys and amounts, which over both nodes must cancel out. Half a transaction would break them.
fn across_nodes() -> [(&'static str, String); 2] {
    let payments = "SELECT concat_ws('/', c_w_id, c_d_id, c_id), c_balance - amount FROM owed
        UNION ALL SELECT concat_ws('/', h_c_w_id, h_c_d_id, h_c_id), h_amount FROM history";
    let stock = "SELECT s_w_id || '/' || s_i_id, s_ytd FROM stock WHERE s_ytd <> 0
        UNION ALL SELECT ol_supply_w_id || '/' || ol_i_id, -ol_quantity FROM order_line WHERE ol_dist_info <> 'loaded'";
    [("10", format!("{DELIVERED} {payments}")), ("on stock", stock.to_owned())]
}

/// Prints each, and returns whether all hold.
pub async fn check(client: &Client, scale: Scale) -> Result<bool> {
    let mut all_hold = true;
    let mut report = |name, broken: usize| {
        println!(
            "condition {name}: {}",
            if broken == 0 { "holds".to_owned() } else { format!("broken {broken} times") }
        );
        all_hold &= broken == 0;
    };
    for (name, query) in within_a_node(scale) {
        report(
            name,
            client.on(NODES[0]).query(&query, ()).await?.len() + client.on(NODES[1]).query(&query, ()).await?.len(),
        );
    }
    for (name, query) in across_nodes() {
        let mut sums = BTreeMap::<String, BigDecimal>::new();
        for node in NODES {
            let mut rows = client.on(node).stream(&query, ()).await?;
            while let Some(row) = rows.next().await? {
                *sums.entry(row.get(0)?).or_default() += row.get::<BigDecimal>(1)?;
            }
        }
        report(name, sums.values().filter(|sum| !sum.is_zero()).count());
    }
    Ok(all_hold)
}
