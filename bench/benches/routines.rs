//! What FORALL saves: 100,000 inserts in one transaction, sent singly by one client and as one block.

mod common;

use std::time::Instant;

use common::median;
use unanim_proto::{Value, v1};
use unanim_rpc::{GrpcConnector, Link, NodeApi};
use unanim_tests::Bed;

const ROWS: i64 = 100_000;
const ROUNDS: usize = 5;

const BLOCK: &str = "
    DECLARE
        TYPE numbers IS TABLE OF BIGINT INDEX BY PLS_INTEGER;
        ids numbers;
        amounts numbers;
    BEGIN
        FOR i IN 1..$1 LOOP ids(i) := i; amounts(i) := i * 7; END LOOP;
        FORALL i IN 1..ids.COUNT INSERT INTO entries VALUES (ids(i), amounts(i));
    END;";

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let session = Link::<NodeApi>::new(GrpcConnector::new(&node.address).unwrap());
    let run = async |sql: &str, parameters: &[i64]| {
        let parameters = parameters.iter().map(|&it| Value::from(it).into()).collect();
        let statement = Some(v1::Statement { sql: sql.to_owned(), parameters, ..Default::default() });
        let response = session.call(v1::SessionRequest { statement }).await.unwrap();
        assert_eq!(response.error, None);
        response.result.unwrap_or_default().rows
    };
    let time = async |is_block: bool| {
        run("CREATE TABLE entries (id BIGINT PRIMARY KEY, amount BIGINT)", &[]).await;
        let began = Instant::now();
        run("BEGIN", &[]).await;
        if is_block {
            run(BLOCK, &[ROWS]).await;
        } else {
            for id in 1..=ROWS {
                run("INSERT INTO entries VALUES ($1, $2)", &[id, id * 7]).await;
            }
        }
        run("COMMIT", &[]).await;
        let took = began.elapsed().as_secs_f64();
        assert_eq!(run("SELECT 1 FROM entries WHERE amount = id * 7 HAVING count(*) = $1", &[ROWS]).await.len(), 1);
        run("DROP TABLE entries", &[]).await;
        run("CHECKPOINT", &[]).await;
        took
    };
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([time(false).await, time(true).await]);
    }
    let [singly, forall] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
    let ratios: Vec<_> = rounds.iter().map(|[singly, forall]| format!("{:.1}", singly / forall)).collect();
    println!("singly {singly:.2} s, FORALL {forall:.2} s; the ratio in each round: {}", ratios.join(", "));
}
