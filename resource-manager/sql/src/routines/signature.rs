//! The parameters of procedures, functions and cursors, and how the arguments of a call are matched to them.

use std::sync::Arc;

use unanim_engine::TableId;
use unanim_proto::{Error, SqlState};

use super::kind::Kind;
use super::tree::{Expression, Named};
use crate::Result;
use crate::catalog::{Routine, Schema};
use crate::value::Type;

#[derive(Debug)]
pub struct Signature {
    pub name: String,
    pub parameters: Vec<Parameter>,
    /// `None` for a procedure.
    pub result: Option<Kind>,
    pub is_deterministic: bool,
}

#[derive(Debug)]
pub struct Parameter {
    pub name: String,
    pub kind: Kind,
    pub mode: Mode,
    /// It sees what the routine's declaration sees.
    pub default: Option<Expression>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    In,
    Out,
    InOut,
}

/// An argument's name, if it is given one, and its type.
pub type Given = (Option<String>, Kind);

/// A call of a stored function from SQL.
#[derive(Debug)]
pub struct StoredCall {
    pub routine: TableId,
    pub index: usize,
    pub signature: Arc<Signature>,
    /// The parameter that each argument is for.
    pub positions: Vec<usize>,
}

impl Signature {
    /// Whether one could be the other's forward declaration.
    pub fn is_like(&self, other: &Self) -> bool {
        let same =
            |(a, b): (&Parameter, &Parameter)| (&a.name, a.kind.base(), a.mode) == (&b.name, b.kind.base(), b.mode);
        self.result.as_ref().map(Kind::base) == other.result.as_ref().map(Kind::base)
            && self.parameters.len() == other.parameters.len()
            && self.parameters.iter().zip(&other.parameters).all(same)
    }

    /// How far the arguments are from its parameters, and the parameter that each is for.
    fn arrange(&self, given: &[Given]) -> Option<(usize, Vec<usize>)> {
        let (mut distance, mut positions) = (0, Vec::new());
        for (at, (name, kind)) in given.iter().enumerate() {
            let position = match name {
                Some(name) => self.parameters.iter().position(|it| it.name == *name)?,
                None if at > 0 && given[at - 1].0.is_some() => return None,
                None => at,
            };
            distance +=
                self.parameters.get(position).filter(|_| !positions.contains(&position))?.kind.distance(kind)?;
            positions.push(position);
        }
        let is_met = |(at, it): (usize, &Parameter)| it.default.is_some() || positions.contains(&at);
        self.parameters.iter().enumerate().all(is_met).then_some((distance, positions))
    }
}

/// Of several routines of one name, the one that suits best, and the parameter that each argument is for.
pub fn choose<'s, T>(
    name: &str,
    candidates: impl IntoIterator<Item = (T, &'s Signature)>,
    given: &[Given],
) -> Result<(T, Vec<usize>)> {
    let candidates = Vec::from_iter(candidates);
    let wanted = match &candidates[..] {
        [(_, only)] => {
            let parameters: Vec<_> = only.parameters.iter().map(|it| format!("{} {}", it.name, it.kind)).collect();
            format!("; its parameters are ({})", parameters.join(", "))
        }
        _ => String::new(),
    };
    let mut suitable: Vec<_> =
        candidates.into_iter().filter_map(|(it, signature)| Some((it, signature.arrange(given)?))).collect();
    suitable.sort_by_key(|(_, (distance, _))| std::cmp::Reverse(*distance));
    let problem = match (suitable.pop(), suitable.pop()) {
        (Some((_, (best, _))), Some((_, (next, _)))) if best == next => "has several forms that take",
        (Some((chosen, (_, positions))), _) => return Ok((chosen, positions)),
        (None, _) => "does not take",
    };
    let kinds =
        given.iter().map(|(name, kind)| name.as_ref().map_or(kind.to_string(), |name| format!("{name} => {kind}")));
    Err(Error::new(
        SqlState::UNDEFINED_OPERATOR,
        format!("{name:?} {problem} ({}){wanted}", kinds.collect::<Vec<_>>().join(", ")),
    ))
}

impl PartialEq for StoredCall {
    fn eq(&self, other: &Self) -> bool {
        (self.routine, self.index, &self.positions) == (other.routine, other.index, &other.positions)
    }
}

impl StoredCall {
    /// Returns also the type of its result.
    pub fn new(schema: &Schema, routine: &Routine, name: &str, given: &[Given]) -> Result<(Self, Type)> {
        let interface = schema.interface(routine.id)?;
        let overloads = if let Some(Named::Subprograms(_, all)) = interface.names.get(name) { &all[..] } else { &[] };
        let functions = || overloads.iter().filter(|(_, signature)| signature.result.is_some());
        if functions().next().is_none() {
            let message =
                format!("{} {:?} has no function {name:?} for SQL to call", routine.kind.name(), routine.name);
            return Err(Error::new(SqlState::UNDEFINED_OPERATOR, message));
        }
        let ((index, signature), positions) = choose(name, functions().map(|it| (it.clone(), &*it.1)), given)?;
        let only_takes = signature.parameters.iter().all(|it| it.mode == Mode::In);
        let Some(kind) = signature.result.as_ref().and_then(Kind::scalar).filter(|_| only_takes) else {
            return Err(crate::unsupported(format_args!(
                "calling {name:?} from SQL, with its OUT parameters or a result that is no single value,"
            )));
        };
        Ok((Self { routine: routine.id, index, signature, positions }, kind))
    }
}
