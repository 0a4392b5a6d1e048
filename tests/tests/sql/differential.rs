//! Sends the same statements to a node and to PostgreSQL, and expects the same answers.

use tokio_postgres::{NoTls, SimpleQueryMessage};
use unanim_client::Value;
use unanim_tests::Kind;

use crate::Database;
use crate::generate::Generator;

/// The rows as text and the count of rows, or else the SQLSTATE and the message.
type Answer<Failure = (String, String)> = Result<(Vec<Vec<Option<String>>>, u64), Failure>;

struct Pair {
    ours: Database,
    theirs: tokio_postgres::Client,
    _server: unanim_tests::Database,
}

impl Pair {
    async fn start(flags: &[&str]) -> Self {
        let server = unanim_tests::Database::start(Kind::Postgres, &["synchronous_commit=off"]);
        let (theirs, connection) = tokio_postgres::connect(&server.url(), NoTls).await.unwrap();
        tokio::spawn(connection);
        Self { ours: Database::start(flags).await, theirs, _server: server }
    }

    async fn ask_node(&self, sql: &str) -> Answer {
        let text = |value: &Value| match value {
            Value::Null => None,
            Value::Boolean(boolean) => Some(if *boolean { "t" } else { "f" }.to_owned()),
            other => Some(other.to_string()),
        };
        let rows =
            self.ours.client.on("db").query(sql, ()).await.map_err(|it| (it.sqlstate().to_string(), it.to_string()))?;
        Ok((
            rows.iter().map(|row| row.values().iter().map(text).collect()).collect(),
            rows.affected().unwrap_or(rows.len() as u64),
        ))
    }

    async fn ask_postgres(&self, sql: &str) -> Answer {
        let messages = self
            .theirs
            .simple_query(sql)
            .await
            .map_err(|it| (it.code().unwrap().code().to_owned(), format!("{it:?}")))?;
        let (mut rows, mut count) = (Vec::new(), 0);
        for message in messages {
            match message {
                SimpleQueryMessage::Row(row) => {
                    rows.push((0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect())
                }
                SimpleQueryMessage::CommandComplete(rows) => count = rows,
                _ => {}
            }
        }
        Ok((rows, count))
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run installs"]
async fn chosen_statements_agree_to_the_digit_and_to_the_error_code() {
    let (pair, mut differences) = (Pair::start(&[]).await, Vec::new());
    let lines = include_str!("agreed.sql").lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
    for line in lines {
        // Anything but a statement is a list of expressions, which are tried one by one.
        let is_statement = line.ends_with(';');
        for sql in line.split(" | ").map(|part| if is_statement { part.to_owned() } else { format!("SELECT {part}") }) {
            let (ours, theirs) = (pair.ask_node(&sql).await, pair.ask_postgres(&sql).await);
            if ours.as_ref().map_err(|(code, _)| code) != theirs.as_ref().map_err(|(code, _)| code) {
                differences.push(format!("{sql}\n    ours   {ours:?}\n    theirs {:.300}", format!("{theirs:?}")));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// Which of several equal numbers stands for a group is open, and so is the order unless one was asked for.
fn canonical(answer: Answer, is_ordered: bool) -> Answer<()> {
    // Which of several violations is met first is open too. Any other error is a mistake of the generator's, or ours.
    let (mut rows, count) =
        answer.map_err(|(code, message)| assert!(["21", "22", "23"].contains(&&code[..2]), "{message}"))?;
    for text in rows.iter_mut().flatten().flatten().filter(|text| text.parse::<f64>().is_ok()) {
        if text.contains('.') && !text.contains('e') {
            text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
        }
        if text == "-0" {
            text.remove(0);
        }
    }
    if !is_ordered {
        rows.sort();
    }
    Ok((rows, count))
}

#[tokio::test]
#[ignore = "needs PostgreSQL, which tests/run installs"]
async fn random_schemas_writes_and_queries_agree() {
    let pair = Pair::start(&[]).await;
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    let (mut found, mut changed, mut refused, mut queries) = (0, 0, 0, 0);
    for seed in number("SEED").map_or(0..number("SEEDS").unwrap_or(12), |seed| seed..seed + 1) {
        let mut generator = Generator::new(seed);
        let (schema, mut contents) = (generator.schema(), generator.contents());
        for sql in schema
            .into_iter()
            .chain(
                (0..400).map(|step| if step % 40 == 39 { "CHECKPOINT".to_owned() } else { generator.statement(step) }),
            )
            .chain(contents.drain(..))
        {
            let theirs = pair.ask_postgres(&sql).await;
            // PostgreSQL checks unique keys row by row, so whether this fails depends on how its rows lie.
            if sql.starts_with("UPDATE") && theirs.as_ref().is_err_and(|(code, _)| code == "23505") {
                continue;
            }
            let (ours, is_ordered) = (pair.ask_node(&sql).await, sql.ends_with("/* ordered */"));
            println!("{sql};");
            let (shown, answer) = (format!("{ours:?}"), canonical(theirs, is_ordered));
            assert_eq!(canonical(ours, is_ordered), answer, "SEED={seed}\n{sql}\n{shown:.500}");
            match answer {
                Ok((_, count)) if sql.starts_with(['S', 'W']) => {
                    (found, queries) = (found + u64::from(count > 0), queries + 1)
                }
                Ok((_, count)) => changed += u64::from(count > 0),
                Err(()) => refused += 1,
            }
        }
    }
    assert!(
        found * 3 > queries && changed * 8 > queries && refused * 50 > queries,
        "{found} {changed} {refused} of {queries}"
    );
}
