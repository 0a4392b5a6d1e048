//! Counts faults and the paths that they lead to. The servers are not changed for it: their logs tell.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::{Debug, Display, Write};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{LazyLock, Once};
use std::time::Duration;

use tracing::field::{Field, Visit};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use unanim_tests::sim::first_panic;

pub type Counts = BTreeMap<String, u64>;

/// What one run has done. Equal digests mean that the same things happened at the same times.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Trace {
    pub counts: Counts,
    pub digest: u64,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
    static PLACE: Cell<(Duration, &'static str)> = const { Cell::new((Duration::ZERO, "")) };
}

/// Runs one simulation on this thread. A panic in it, also in a task, is its error.
pub fn observe(simulation: impl FnOnce()) -> Result<Trace, String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Logs)).unwrap());
    TRACE.take();
    set_place(Duration::ZERO, "");
    first_panic(simulation).map_or_else(|| Ok(TRACE.take()), Err)
}

/// The time, and the machine whose turn it is.
pub fn set_place(now: Duration, machine: &'static str) {
    PLACE.set((now, machine));
}

pub fn count(name: &str) {
    add(name, 1);
    note(name);
}

pub fn add(name: &str, amount: u64) {
    TRACE.with_borrow_mut(|trace| *trace.counts.entry(name.to_owned()).or_default() += amount);
}

/// Prints a line if the run is being shown.
pub fn show(text: impl Display) {
    static IS_SHOWN: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TRACE").is_some());
    let (now, machine) = PLACE.get();
    if *IS_SHOWN {
        println!("{:>7.3} {machine:<11} {:.600}", now.as_secs_f64(), text.to_string());
    }
}

pub fn note(text: &str) {
    show(text);
    let (now, machine) = PLACE.get();
    TRACE.with_borrow_mut(|trace| {
        let mut hasher = DefaultHasher::new();
        (trace.digest, now, machine, text).hash(&mut hasher);
        trace.digest = hasher.finish();
    });
}

struct Logs;

#[derive(Default)]
struct Line {
    message: String,
    fields: String,
    /// The fields that tell one path from another.
    variants: Vec<String>,
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let value = format!("{value:?}");
        match field.name() {
            "message" => return self.message = value,
            "resolution" => self.variants.push(value.split('(').next().unwrap().to_owned()),
            "redone" | "undone" | "prepared" | "pending" if value != "0" => self.variants.push(field.name().to_owned()),
            _ => {}
        }
        write!(self.fields, " {field}={value}").unwrap();
    }
}

impl<S: tracing::Subscriber> Layer<S> for Logs {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut line = Line::default();
        event.record(&mut line);
        add(&format!("path: {}", line.message), 1);
        line.variants.iter().for_each(|variant| add(&format!("path: {} ({variant})", line.message), 1));
        note(&(line.message + &line.fields));
    }
}
