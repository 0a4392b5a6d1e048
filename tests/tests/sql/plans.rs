//! What the planner chooses, as EXPLAIN shows it.

use unanim_tests::{Bed, Shell};

#[track_caller]
fn expect(shell: &mut Shell, query: &str, present: &[&str], absent: &[&str]) {
    let lines = shell.rows(&format!("EXPLAIN {query}"));
    let plan = lines.as_array().unwrap().iter().map(|line| line[0].as_str().unwrap()).collect::<Vec<_>>().join("\n");
    assert!(
        present.iter().all(|it| plan.contains(it)) && !absent.iter().any(|it| plan.contains(it)),
        "{query}\n{plan}"
    );
}

#[test]
fn indexes_and_joins_are_chosen_by_cost() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let shell = &mut node.shell();
    shell.run("CREATE TABLE customer (id INT PRIMARY KEY, name TEXT UNIQUE, region INT)");
    shell.run("CREATE TABLE sale (id INT PRIMARY KEY, customer INT, day DATE, state TEXT, KEY by_customer (customer, day), KEY by_state (state))");
    // Planned while the tables are empty, which must not stick.
    expect(shell, "SELECT * FROM sale WHERE state = 'done'", &["by_state"], &[]);
    shell.run("INSERT INTO customer SELECT n, 'name ' || n, n % 7 FROM generate_series(1, 1000) n");
    shell.run("INSERT INTO sale SELECT n, n % 1000 + 1, DATE '2024-01-01' + n / 100, if(n % 500 = 0, 'open', 'done') FROM generate_series(1, 10000) n");

    for (query, present, absent) in [
        ("SELECT * FROM sale WHERE state = 'open'", &["using by_state"][..], &[][..]),
        ("SELECT * FROM sale WHERE state = 'done'", &["Seq Scan on sale"], &[]),
        ("SELECT * FROM sale WHERE state = 'open' AND id = 500", &["using sale_pkey"], &[]),
        ("SELECT * FROM sale WHERE state = 'done' AND customer = 5", &["using by_customer"], &[]),
        ("SELECT * FROM sale WHERE customer IN (5, 6) AND day > '2024-02-01'", &["Narrowed by: customer, day"], &[]),
        ("SELECT * FROM sale WHERE id = (SELECT max(id) FROM sale)", &["Backward using sale_pkey", "Limit"], &["Seq"]),
        ("SELECT * FROM customer WHERE name LIKE 'name 99%'", &["using customer_name_key"], &[]),
        ("SELECT * FROM sale WHERE customer = 5 ORDER BY day DESC", &["Backward using by_customer"], &["Sort"]),
        ("SELECT * FROM sale ORDER BY customer, day LIMIT 5", &["using by_customer"], &["Sort"]),
        ("SELECT * FROM sale ORDER BY customer, day", &["Sort", "Seq Scan"], &[]),
        ("SELECT * FROM (SELECT id, upper(state) AS loud FROM sale) s WHERE id = 5", &["using sale_pkey"], &[]),
        ("SELECT * FROM sale s JOIN customer c ON c.id = s.customer", &["Hash Join"], &["Lookup"]),
        (
            "SELECT * FROM sale s, customer c WHERE c.id = s.customer AND name = 'name 5'",
            &["Index Lookup Join"],
            &["Seq"],
        ),
        ("SELECT * FROM customer a JOIN customer b ON a.region < b.region", &["Nested Loop Join"], &[]),
        ("SELECT * FROM sale s JOIN customer c ON c.id = s.customer ORDER BY s.id LIMIT 3", &["Lookup"], &["Sort"]),
        (
            "SELECT * FROM customer c WHERE NOT EXISTS (SELECT 1 FROM sale WHERE id % 2000 = c.id)",
            &["Hash Anti Join"],
            &[],
        ),
        (
            "DELETE FROM sale WHERE customer IN (SELECT id FROM customer WHERE name = 'x')",
            &["Delete on sale", "Lookup"],
            &["Seq"],
        ),
        (
            "ANALYZE SELECT count(*) FROM sale WHERE state = 'open'",
            &["cost=", "actual rows=20 loops=1", "Execution Time"],
            &[],
        ),
        ("UPDATE sale SET state = 'lost'", &["Update on sale"], &["actual"]),
        ("SELECT * FROM sale WHERE state = 'lost'", &["using by_state"], &[]),
    ] {
        expect(shell, query, present, absent);
    }
    assert_eq!(shell.rows("SELECT count(*) FROM sale WHERE state = 'lost'")[0][0], 0);
}

#[test]
fn sixty_four_tables_join_along_their_keys() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let shell = &mut node.shell();
    shell.run("CREATE TABLE t (a INT PRIMARY KEY, b INT)");
    shell.run("INSERT INTO t SELECT n, (n + 1) % 10 FROM generate_series(0, 9) n");
    // In the order written, the first half would be a cross join.
    let tables: Vec<_> = (0..64).map(|at| format!("t t{}", at % 32 * 2 + at / 32)).collect();
    let links: Vec<_> = (1..64).map(|at| format!("t{}.b = t{at}.a", at - 1)).collect();
    let query = format!("SELECT t0.a, t63.a FROM {} WHERE {} AND t40.a = 7", tables.join(", "), links.join(" AND "));
    assert_eq!(shell.rows(&query), serde_json::json!([[7, 0]]));
}
