//! The procedural language, in the style of Oracle's PL/SQL: blocks, procedures, functions, packages and triggers.
//!
//! - `compile` reads a routine's source in one pass, checks every name and every statement against the catalog, and
//!   makes a `tree`.
//! - `library` keeps those trees for one version of the catalog. So after any DDL a routine is compiled again.
//! - `run` walks a tree. It hands each SQL statement, as a text with parameters, to the same plan cache and executor
//!   as a client's, in the caller's transaction. So nothing here knows of commit protocols or recovery.
//!
//! `docs/routines.md` is the reference for the language.

mod collection;
mod compile;
mod datum;
mod exception;
mod kind;
mod library;
mod printout;
mod run;
mod signature;
mod tree;

pub use self::compile::{check_source, compile_block, compile_routine, compile_trigger};
pub use self::exception::{CHILD_FOUND, Exception, Raised};
pub use self::kind::Kind;
pub use self::library::Library;
pub use self::printout::Printout;
pub use self::run::{Firing, Memory, Nesting};
pub use self::signature::StoredCall;
pub use self::tree::Unit;
