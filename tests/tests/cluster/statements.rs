//! Statements that are too long for a scenario file, and random ones.

use fastrand::Rng;
use serde_json::json;
use unanim_sql::is_procedural;
use unanim_tests::Bed;

#[test]
fn deep_or_long_statements_run_or_are_refused_and_the_node_lives() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut shell = node.shell();
    shell.run("CREATE TABLE t (id INT PRIMARY KEY)");
    shell.run("INSERT INTO t VALUES (7)");
    let numbers = |count, separator: &str| (0..count).map(|it: i32| it.to_string()).collect::<Vec<_>>().join(separator);
    for condition in [
        format!("id IN ({})", numbers(20_000, ", ")),
        format!("id = {}", numbers(2_000, " OR id = ")),
        format!("{}id = 7{}", "(".repeat(100), ")".repeat(100)),
        format!("id = 7{}", " + 0".repeat(400)),
    ] {
        assert_eq!(shell.rows(&format!("SELECT id FROM t WHERE {condition}")), json!([[7]]));
    }
    for query in [
        format!("SELECT {}1{}", "(".repeat(50_000), ")".repeat(50_000)),
        format!("SELECT {}true", "NOT ".repeat(5_000)),
        format!("SELECT {}1", "- ".repeat(5_000)),
        format!("SELECT 1{}", "+1".repeat(990)),
        format!("SELECT 1{}", "+1".repeat(9_000)),
        format!("SELECT 1{}", "+1".repeat(200_000)),
        format!("SELECT 1{}", " IS NULL".repeat(50_000)),
        format!("SELECT 1, 1{}", " UNION SELECT 1, 1".repeat(20_000)),
        format!("SELECT 1{}", " EXCEPT SELECT 2".repeat(990)),
        format!("SELECT {}1{}", "(SELECT ".repeat(200), ")".repeat(200)),
        format!("{}SELECT 1{}", "WITH c AS (".repeat(30), ") SELECT 1 FROM c a, c b".repeat(30)),
    ] {
        shell.fails(&query, "54001");
    }
    shell.fails(&format!("SELECT 1{}", " || 1".repeat(9_000)), "54001");
    shell.fails(&format!("SELECT 1{} LIKE 'a'", "+1".repeat(9_000)), "54001");
    shell.fails(&format!("SELECT '{}'", "x".repeat(9 << 20)), "54000");
    shell.fails(&format!("SELECT nextval('1{}')", "+1".repeat(100_000)), "0A000");
    shell.fails(&format!("{}SELECT 1", "EXPLAIN ".repeat(300)), "42601");
    let joins: String = (1..100).map(|at| format!(" LEFT JOIN t t{at} ON t{at}.id = t0.id")).collect();
    for query in [
        format!("WITH c AS (SELECT 7{}) SELECT DISTINCT * FROM c", " UNION ALL SELECT 7".repeat(3_000)),
        format!("WITH c AS (SELECT id FROM t WHERE true{}) SELECT * FROM c", " AND true".repeat(4_900)),
        format!("{}SELECT 7{}", "WITH c AS (".repeat(30), ") SELECT * FROM c".repeat(30)),
        format!("SELECT 7{}", " EXCEPT SELECT 2".repeat(249)),
        format!(
            "{}t{}",
            "SELECT DISTINCT t0.id FROM (".repeat(10).trim_end_matches('('),
            format!(" t0{joins})").repeat(10).trim_end_matches(')')
        ),
        format!("SELECT {}7{}", "(SELECT ".repeat(60), " FROM t)".repeat(60)),
    ] {
        assert_eq!(shell.rows(&query), json!([[7]]));
    }
    shell.run("CREATE TABLE named (name TEXT PRIMARY KEY)");
    shell.fails(&format!("INSERT INTO named VALUES ('{}')", "x".repeat(9_000)), "54000");
}

fn condition(rng: &mut Rng, depth: u8) -> String {
    let column = rng.choice(["a", "a", "b", "c"]).unwrap();
    let value = |rng: &mut Rng| match (rng.u8(..12), column) {
        (0, _) => "NULL".to_owned(),
        (_, "b") => format!("'{}'", rng.choice(["", "a", "aa", "ab", "b", "é"]).unwrap()),
        _ => rng.i8(-3..4).to_string(),
    };
    let operator = rng.choice(["=", "=", "<>", "<", "<=", ">", ">="]).unwrap();
    let not = rng.choice(["", "", "NOT "]).unwrap();
    match rng.u8(..if depth == 0 { 4 } else { 10 }) {
        0 => format!("{column} {operator} {}", value(rng)),
        1 => format!("{} {operator} {column}", value(rng)),
        2 => format!("{column} {not}BETWEEN {} AND {}", value(rng), value(rng)),
        3 => format!("{column} {not}IN ({}, {}, {})", value(rng), value(rng), value(rng)),
        kind => format!(
            "{not}({} {} {})",
            condition(rng, depth - 1),
            if kind < 8 { "AND" } else { "OR" },
            condition(rng, depth - 1)
        ),
    }
}

/// A table with no key is always scanned whole, so it shows what narrowing to keys must not miss.
#[test]
fn narrowing_a_condition_to_keys_changes_no_result() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut shell = node.shell();
    shell.run("CREATE TABLE keyed (a INT, b TEXT, c INT, PRIMARY KEY (a, b))");
    shell.run("CREATE TABLE heap (a INT, b TEXT, c INT)");
    let rows = (-2..3).flat_map(|a| ["b", "", "aa", "a", "é"].map(|b| format!("({a}, '{b}', {})", a * b.len() as i32)));
    let rows = rows.collect::<Vec<_>>().join(", ");
    let (mut rng, mut found) = (Rng::with_seed(1), 0);
    for table in ["keyed", "heap"] {
        shell.run(&format!("INSERT INTO {table} VALUES {rows}"));
    }
    for round in 0..1_000 {
        if round == 500 {
            shell.run("CHECKPOINT");
        }
        let condition = condition(&mut rng, 3);
        let [keyed, heap] = ["keyed", "heap"]
            .map(|table| shell.rows(&format!("SELECT * FROM {table} WHERE {condition} ORDER BY a, b")));
        assert_eq!(keyed, heap, "{condition}");
        found += keyed.as_array().unwrap().len();
    }
    assert!(found > 2_000);
}

#[test]
fn shuffled_statements_get_an_answer() {
    let bed = Bed::default();
    let node = bed.node("node", &["--lock-timeout", "0s"]);
    let mut shell = node.shell();
    let scripts = [
        include_str!("../../scenarios/sql.txt"),
        include_str!("../../scenarios/locking.txt"),
        include_str!("../../scenarios/xa.txt"),
    ];
    let statements = scripts
        .iter()
        .flat_map(|script| script.lines())
        .filter_map(|line| line.strip_prefix("A: ").or(line.strip_prefix("S: ")));
    // Words with quotes are left whole, so that the shell always finds the end of the statement.
    let statements = statements
        .map(|step| step.split(" => ").next().unwrap())
        .filter(|sql| !sql.contains("--") && !sql.contains("$$"));
    let is_whole =
        |word: &&str| word.matches('\'').count().is_multiple_of(2) && word.matches('"').count().is_multiple_of(2);
    let statements: Vec<Vec<_>> = statements.map(|sql| sql.split(' ').filter(is_whole).collect()).collect();
    let (mut rng, mut succeeded) = (Rng::with_seed(1), 0);
    for _ in 0..5_000 {
        let mut words = rng.choice(&statements).unwrap().clone();
        for _ in 0..rng.u8(..3) {
            let (at, other) = (rng.usize(..words.len()), rng.choice(&statements).unwrap());
            words.splice(at..at + rng.usize(..2), rng.choice(other).copied());
        }
        let sql = words.join(" ");
        succeeded += usize::from(shell.ask(&if is_procedural(&sql) { sql + "; /" } else { sql })["ok"] == true);
    }
    assert!(succeeded > 200, "only {succeeded} got past the first check");
    node.shell().run("SELECT 1");
}
