//! New-order (clause 2.4) and payment (clause 2.5). The inputs are drawn once, so that a retry does the same.

use unanim_client::bigdecimal::BigDecimal;
use unanim_client::{Result, Transaction};

use crate::load::last_name;
use crate::{DISTRICTS, Scale, WAREHOUSES, node_of};

/// NURand, which makes some numbers from 1 to `count` much likelier than others.
fn skewed(spread: i32, count: i32) -> i32 {
    (fastrand::i32(0..=spread) | fastrand::i32(1..=count)) % count + 1
}

/// The home warehouse, or in so many cases of a hundred another.
fn warehouse(home: i32, remote_percent: u8) -> i32 {
    if fastrand::u8(..100) < remote_percent { (home + fastrand::i32(0..WAREHOUSES - 1)) % WAREHOUSES + 1 } else { home }
}

pub struct NewOrder {
    warehouse: i32,
    district: i32,
    customer: i32,
    lines: Vec<Line>,
}

struct Line {
    supplier: i32,
    item: i32,
    quantity: i32,
}

impl NewOrder {
    pub fn random(scale: Scale, home: i32) -> Self {
        let line = |_| Line {
            supplier: warehouse(home, 1),
            item: skewed(8_191, scale.items()),
            quantity: fastrand::i32(1..=10),
        };
        let mut lines: Vec<_> = (0..fastrand::u8(5..=15)).map(line).collect();
        // Stock is locked in one order, node by node, so that orders do not deadlock over it.
        lines.sort_by_key(|line| (node_of(line.supplier), line.supplier, line.item));
        // One order in a hundred ends with an item that does not exist.
        if let (Some(last), 0) = (lines.last_mut(), fastrand::u8(..100)) {
            last.item = -1;
        }
        Self {
            warehouse: home,
            district: fastrand::i32(1..=DISTRICTS),
            customer: skewed(1_023, scale.customers),
            lines,
        }
    }

    /// Returns false if it has to be rolled back.
    pub async fn run(&self, tx: &Transaction) -> Result<bool> {
        let (home, w, d) = (tx.on(node_of(self.warehouse)), self.warehouse, self.district);
        let customer = "SELECT w_tax, c_discount, c_last, c_credit FROM warehouse JOIN customer ON c_w_id = w_id
            WHERE w_id = $1 AND c_d_id = $2 AND c_id = $3";
        home.query_one(customer, (w, d, self.customer)).await?;
        let district = "UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = $1 AND d_id = $2
            RETURNING d_next_o_id - 1, d_tax";
        let order: i32 = home.query_one(district, (w, d)).await?.get(0)?;
        let (count, all_local) = (self.lines.len() as i32, self.lines.iter().all(|line| line.supplier == w));
        let insert =
            "INSERT INTO orders (o_w_id, o_d_id, o_id, o_c_id, o_ol_cnt, o_all_local) VALUES (?, ?, ?, ?, ?, ?)";
        home.execute(insert, (w, d, order, self.customer, count, all_local)).await?;
        home.execute("INSERT INTO new_order VALUES (?, ?, ?)", (w, d, order)).await?;

        for (&Line { supplier, item, quantity }, number) in self.lines.iter().zip(1..) {
            let found = home.query("SELECT i_price, i_name, i_data FROM item WHERE i_id = $1", (item,)).await?;
            let Some(found) = found.first() else { return Ok(false) };
            let take = "UPDATE stock
                SET s_quantity = s_quantity - $3 + CASE WHEN s_quantity >= $3 + 10 THEN 0 ELSE 91 END,
                    s_ytd = s_ytd + $3, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + $4::int
                WHERE s_w_id = $1 AND s_i_id = $2
                RETURNING substr(s_dist, $5 * 24 - 23, 24), s_data";
            let stock = tx.on(node_of(supplier)).query_one(take, (supplier, item, quantity, supplier != w, d)).await?;
            let (amount, info) = (found.get::<BigDecimal>("i_price")? * quantity, stock.get::<String>(0)?);
            let insert = "INSERT INTO order_line VALUES (?, ?, ?, ?, ?, ?, NULL, ?, ?, ?)";
            home.execute(insert, (w, d, order, number, item, supplier, quantity, amount, info)).await?;
        }
        Ok(true)
    }
}

pub struct Payment {
    warehouse: i32,
    district: i32,
    customer_warehouse: i32,
    customer_district: i32,
    customer: Customer,
    amount: BigDecimal,
}

enum Customer {
    Number(i32),
    LastName(String),
}

impl Payment {
    pub fn random(scale: Scale, home: i32) -> Self {
        let (district, customer_warehouse) = (fastrand::i32(1..=DISTRICTS), warehouse(home, 15));
        let customer_district = if customer_warehouse == home { district } else { fastrand::i32(1..=DISTRICTS) };
        let customer = match fastrand::u8(..100) {
            ..60 => Customer::LastName(last_name(skewed(255, scale.names()) - 1)),
            _ => Customer::Number(skewed(1_023, scale.customers)),
        };
        let amount = BigDecimal::new(fastrand::i32(100..=500_000).into(), 2);
        Self { warehouse: home, district, customer_warehouse, customer_district, customer, amount }
    }

    pub async fn run(&self, tx: &Transaction) -> Result<()> {
        let (home, w, d) = (tx.on(node_of(self.warehouse)), self.warehouse, self.district);
        let (theirs, c_w, c_d) =
            (tx.on(node_of(self.customer_warehouse)), self.customer_warehouse, self.customer_district);
        let amount = || self.amount.clone();
        let warehouse = "UPDATE warehouse SET w_ytd = w_ytd + $2 WHERE w_id = $1 RETURNING w_name";
        let warehouse: String = home.query_one(warehouse, (w, amount())).await?.get(0)?;
        let district = "UPDATE district SET d_ytd = d_ytd + $3 WHERE d_w_id = $1 AND d_id = $2 RETURNING d_name";
        let district: String = home.query_one(district, (w, d, amount())).await?.get(0)?;

        let customer: i32 = match &self.customer {
            Customer::Number(number) => *number,
            Customer::LastName(name) => {
                let named =
                    "SELECT c_id FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3 ORDER BY c_first";
                let named = theirs.query(named, (c_w, c_d, name)).await?;
                named[(named.len() - 1) / 2].get(0)?
            }
        };
        let pay = "UPDATE customer
            SET c_balance = c_balance - $4, c_ytd_payment = c_ytd_payment + $4, c_payment_cnt = c_payment_cnt + 1,
                c_data = CASE c_credit
                    WHEN 'BC' THEN left(concat_ws(' ', c_id, c_d_id, c_w_id, $6, $5, $4, c_data), 500)
                    ELSE c_data
                END
            WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3
            RETURNING c_first, c_middle, c_last, c_since, c_credit, c_credit_lim, c_discount, c_balance";
        theirs.query_one(pay, (c_w, c_d, customer, amount(), w, d)).await?;
        let record = "INSERT INTO history (h_c_w_id, h_c_d_id, h_c_id, h_w_id, h_d_id, h_amount, h_data) VALUES (?, ?, ?, ?, ?, ?, ?)";
        home.execute(record, (c_w, c_d, customer, w, d, amount(), format!("{warehouse}    {district}"))).await.map(drop)
    }
}
