//! Random transactions through the real client, noted as they happen.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::sleep;
use unanim_client::{Batch, Client, Isolation, Outcome, Result, Rows, Transaction, TransactionOptions, Value};

use super::{Element, History, Key, Level, Lists, Op, Record};

const CREATE: &str = "CREATE TABLE IF NOT EXISTS lists (id BIGINT PRIMARY KEY, items TEXT NOT NULL, pad TEXT NOT NULL)";
const APPEND: &str = "INSERT INTO lists VALUES ($1, $2, $3) \
                      ON CONFLICT (id) DO UPDATE SET items = lists.items || excluded.items, pad = excluded.pad";
const READ: &str = "SELECT items FROM lists WHERE id = $1";

/// It doubles with each error in a row, up to a limit, so that an outage does not fill the history.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(4);
const DOUBLINGS_MAX: u32 = 7;

#[derive(Debug, Clone)]
pub struct Mix {
    /// The keys are dealt out to these in turn.
    pub nodes: Vec<String>,
    pub keys: Key,
    /// Some appends also write up to this much, so that a transaction can outgrow memory.
    pub padding_max: usize,
    /// Between two transactions of a client.
    pub pause_max: Duration,
    /// Needs outcomes to be kept for the whole run.
    pub uses_idempotency_keys: bool,
}

pub struct Workload {
    pub mix: Mix,
    records: Mutex<Vec<Record>>,
    events: AtomicU64,
    elements: AtomicI64,
    client: AtomicU64,
    is_stopped: AtomicBool,
}

/// A statement that is yet to be sent. Without an element it reads.
#[derive(Clone, Copy)]
struct Step {
    key: Key,
    element: Option<Element>,
    padding: usize,
}

impl Step {
    fn statement(self) -> (&'static str, Vec<Value>) {
        match self.element {
            Some(it) => (APPEND, vec![self.key.into(), format!("{it} ").into(), "x".repeat(self.padding).into()]),
            None => (READ, vec![self.key.into()]),
        }
    }

    fn append(self) -> Option<Op> {
        self.element.map(|element| Op::Append(self.key, element))
    }

    fn op(self, result: &Rows) -> Op {
        let list = || result.first().map(|row| parse(row.get("items").unwrap())).unwrap_or_default();
        self.append().unwrap_or_else(|| Op::Read(self.key, list()))
    }
}

fn parse(items: String) -> Vec<Element> {
    items.split_whitespace().map(|item| item.parse().unwrap()).collect()
}

/// The client retries nothing by itself, so that each attempt is a transaction of the history.
fn once() -> TransactionOptions {
    TransactionOptions::default().attempts(1)
}

impl Workload {
    pub fn new(mix: Mix) -> Self {
        Self {
            mix,
            records: Mutex::default(),
            events: 0.into(),
            elements: 1.into(),
            client: 0.into(),
            is_stopped: false.into(),
        }
    }

    pub async fn create_tables(&self, client: &Client) -> Result<()> {
        for node in &self.mix.nodes {
            client.on(node).execute(CREATE, ()).await?;
        }
        Ok(())
    }

    /// Acts as one client, until [`Self::stop`].
    pub async fn run(&self, client: &Client, mut rng: Rng) {
        let mut errors = 0;
        while !self.is_stopped.load(SeqCst) {
            let (options, level) = draw_options(&mut rng);
            let steps: Vec<_> = (0..rng.usize(1..=4)).map(|_| self.draw_step(!options.read_only, &mut rng)).collect();
            let result = match rng.u8(..16) {
                0 => self.ask_after_another(client, &mut rng).await,
                1 => self.run_alone(client, steps[0]).await,
                2 if self.mix.uses_idempotency_keys => self.run_with_key(client, &steps).await,
                2..6 => self.run_batch(client, options, level, &steps).await,
                _ => self.run_interactively(client, options, level, &steps, &mut rng).await,
            };
            errors = if result.is_ok() { 0 } else { (errors + 1).min(DOUBLINGS_MAX) };
            sleep((self.mix.pause_max + PAUSE_AFTER_ERROR * ((1 << errors) - 1)).mul_f64(rng.f64())).await;
        }
    }

    /// Later transactions need not see the commits that have been acknowledged so far.
    pub fn change_client(&self) {
        self.client.fetch_add(1, SeqCst);
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    /// One serializable transaction that appends to each of these keys.
    pub async fn append_to(&self, client: &Client, keys: &[Key], padding: usize) -> Result<()> {
        let steps: Vec<_> = keys.iter().map(|&key| Step { key, element: Some(self.new_element()), padding }).collect();
        let record = self.begin(Level::Serializable, &[]);
        let transaction = self.begin_on_server(record, client, once()).await?;
        for step in steps {
            self.take(record, &transaction, step).await?;
        }
        self.end(record, transaction.commit().await)
    }

    /// Asks the coordinator what became of a transaction that has an id, and notes the answer.
    pub async fn ask_after(&self, client: &Client, record: usize) -> Result<Option<Outcome>> {
        let Some(id) = self.records.lock()[record].id.clone() else { return Ok(None) };
        let outcome = client.outcome(&id).await?;
        self.records.lock()[record].told.push(outcome);
        Ok(Some(outcome))
    }

    /// Fails with 55P03 if any row is locked.
    pub async fn lists(&self, client: &Client) -> Result<Lists> {
        let mut lists = Lists::new();
        for node in &self.mix.nodes {
            for row in client.on(node).query("SELECT id, items FROM lists FOR UPDATE NOWAIT", ()).await? {
                lists.insert(row.get("id")?, parse(row.get("items")?));
            }
        }
        Ok(lists)
    }

    pub fn history(&self) -> History {
        History(self.records.lock().clone())
    }

    pub fn begun(&self) -> usize {
        self.records.lock().len()
    }

    /// How many appends each node has at least had acknowledged, since so many transactions had begun.
    pub fn least_appends_since(&self, begun: usize) -> usize {
        let records = self.records.lock();
        let written = || records[begun..].iter().filter(|it| it.acknowledged.is_some()).flat_map(Record::appends);
        let appends = |node: &String| written().filter(|&(key, _)| self.node_of(key) == node).count();
        self.mix.nodes.iter().map(appends).min().unwrap_or(0)
    }

    fn node_of(&self, key: Key) -> &str {
        &self.mix.nodes[key as usize % self.mix.nodes.len()]
    }

    fn new_element(&self) -> Element {
        self.elements.fetch_add(1, SeqCst)
    }

    fn draw_step(&self, may_write: bool, rng: &mut Rng) -> Step {
        let element = (may_write && rng.u8(..5) < 3).then(|| self.new_element());
        let padding = if rng.u8(..8) == 0 { rng.usize(..=self.mix.padding_max) } else { 0 };
        Step { key: rng.i64(0..self.mix.keys), element, padding }
    }

    fn begin(&self, level: Level, steps: &[Step]) -> usize {
        let (ops, began) = (steps.iter().filter_map(|step| step.append()).collect(), self.events.fetch_add(1, SeqCst));
        let mut records = self.records.lock();
        let client = self.client.load(SeqCst);
        records.push(Record { id: None, client, level, ops, began, acknowledged: None, told: Vec::new() });
        records.len() - 1
    }

    fn end<T>(&self, record: usize, answer: Result<T>) -> Result<()> {
        let record = &mut self.records.lock()[record];
        record.acknowledged = answer.is_ok().then(|| self.events.fetch_add(1, SeqCst));
        // An error that names no outcome says that nothing was done.
        let outcome =
            answer.as_ref().map_or_else(|it| it.outcome().unwrap_or(Outcome::RolledBack), |_| Outcome::Committed);
        record.told.push(outcome);
        answer.map(drop)
    }

    async fn ask_after_another(&self, client: &Client, rng: &mut Rng) -> Result<()> {
        let Some(recent) = self.begun().checked_sub(rng.usize(1..20)) else { return Ok(()) };
        self.ask_after(client, recent).await.map(drop)
    }

    async fn run_alone(&self, client: &Client, step: Step) -> Result<()> {
        let record = self.begin(if step.element.is_some() { Level::Serializable } else { Level::Snapshot }, &[step]);
        let (sql, parameters) = step.statement();
        let answer = client.on(self.node_of(step.key)).query(sql, parameters).await;
        self.end(record, answer.map(|rows| self.records.lock()[record].ops = vec![step.op(&rows)]))
    }

    fn batch<'a>(&self, client: &'a Client, options: TransactionOptions, steps: &[Step]) -> Batch<'a> {
        steps.iter().fold(client.batch().options(options), |batch, step| {
            let (sql, parameters) = step.statement();
            batch.execute(self.node_of(step.key), sql, parameters)
        })
    }

    async fn run_batch(
        &self,
        client: &Client,
        options: TransactionOptions,
        level: Level,
        steps: &[Step],
    ) -> Result<()> {
        let record = self.begin(level, steps);
        let answer = self.batch(client, options, steps).commit().await.map(|committed| {
            let record = &mut self.records.lock()[record];
            record.id = Some(committed.id);
            if let Some(results) = committed.results {
                record.ops = steps.iter().zip(&results).map(|(step, rows)| step.op(rows)).collect();
            }
        });
        self.end(record, answer)
    }

    /// Sends the same batch twice whatever the answer, as an impatient user would.
    async fn run_with_key(&self, client: &Client, steps: &[Step]) -> Result<()> {
        let record = self.begin(Level::Serializable, steps);
        let (key, options) = (format!("request {record}"), once().outcome_wait(Duration::ZERO));
        let first = self.batch(client, options, steps).commit_once(&key).await;
        let second = self.batch(client, options, steps).commit_once(&key).await;
        let may_have_landed = first.as_ref().is_err_and(|error| error.outcome() == Some(Outcome::Unknown));
        self.end(record, if first.is_ok() || may_have_landed { second.or(first) } else { second })
    }

    async fn run_interactively(
        &self,
        client: &Client,
        options: TransactionOptions,
        level: Level,
        steps: &[Step],
        rng: &mut Rng,
    ) -> Result<()> {
        let record = self.begin(level, &[]);
        let transaction = self.begin_on_server(record, client, options).await?;
        let working = async {
            for &step in steps {
                if step.element.is_some() && rng.u8(..12) == 0 {
                    let (sql, parameters) = step.statement();
                    transaction.savepoint("before").await?;
                    transaction.on(self.node_of(step.key)).execute(sql, parameters).await?;
                    transaction.rollback_to("before").await?;
                } else {
                    self.take(record, &transaction, step).await?;
                }
            }
            Ok(())
        };
        let worked = working.await;
        if worked.is_ok() && rng.u8(..16) > 0 {
            return self.end(record, transaction.commit().await);
        }
        self.records.lock()[record].told.push(Outcome::RolledBack);
        if rng.bool() { transaction.rollback().await.and(worked) } else { worked }
    }

    async fn begin_on_server(
        &self,
        record: usize,
        client: &Client,
        options: TransactionOptions,
    ) -> Result<Transaction> {
        let transaction = client.begin_with(options).await?;
        self.records.lock()[record].id = Some(transaction.id().to_owned());
        Ok(transaction)
    }

    async fn take(&self, record: usize, transaction: &Transaction, step: Step) -> Result<()> {
        self.records.lock()[record].ops.extend(step.append());
        let (sql, parameters) = step.statement();
        let rows = transaction.on(self.node_of(step.key)).query(sql, parameters).await?;
        self.records.lock()[record].ops.extend(step.element.is_none().then(|| step.op(&rows)));
        Ok(())
    }
}

fn draw_options(rng: &mut Rng) -> (TransactionOptions, Level) {
    match rng.u8(..10) {
        0 => (once().isolation(Isolation::ReadCommitted), Level::PerStatement),
        // It does not lock a list that is still absent.
        1 => (once().isolation(Isolation::RepeatableRead), Level::PerStatement),
        2 | 3 => (once().isolation(Isolation::Snapshot).consistent_snapshot(rng.bool()), Level::Snapshot),
        4 | 5 => (once().isolation(Isolation::Serializable).read_only(true), Level::Snapshot),
        _ => (once(), Level::Serializable),
    }
}
