//! Calls of functions, aggregates and sequences.

use std::cmp::Ordering;

use sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments};
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState};

use super::coerce::{comparable, no_operator, unify};
use super::expr::{arithmetic, case};
use super::literal::{constant, null};
use super::scope::no_column;
use super::{Binder, Typed, refuse};
use crate::catalog::Relation;
use crate::expr::{Ambient, ById, Expr, Op, SequenceCall};
use crate::functions::Function;
use crate::functions::aggregate::Aggregate;
use crate::parse::{self, name_of, simple_name};
use crate::plan::Call;
use crate::request::Role;
use crate::value::Type;
use crate::value::arithmetic::Arithmetic;
use crate::{Result, unsupported};

/// How the names start of functions that other databases have. They are unsupported, where any other is a mistake.
const ELSEWHERE: &str = "acos array asin atan bit_ cbrt convert corr covar crc32 cube current_ database date_bin \
    date_format degrees format from_unixtime gcd generate_ grouping isfinite json justify_ lcm localtime make_ md5 median \
    mode months_between next_day num_ overlay percentile_ pg_ quote_ radians regexp_ regr_ rollup row scale session_ \
    setseed sha soundex str_to_date string_to_ sys_ time to_ ts_ unix_timestamp unnest user version width_bucket xml";

impl Binder<'_> {
    pub(super) fn function(&mut self, function: &ast::Function) -> Result<Typed> {
        let path: Vec<_> = function.name.0.iter().filter_map(|it| it.as_ident()).map(name_of).collect();
        let name = path.last().cloned().unwrap_or_default();
        if function.over.is_some() {
            return Err(unsupported(format_args!("OVER, as in the window function {name},")));
        }
        refuse(&[
            (function.parameters != FunctionArguments::None, "a second list of arguments"),
            (function.null_treatment.is_some(), "IGNORE NULLS"),
        ])?;
        let list = match &function.args {
            FunctionArguments::None => {
                &ast::FunctionArgumentList { duplicate_treatment: None, args: vec![], clauses: vec![] }
            }
            FunctionArguments::List(list) => list,
            FunctionArguments::Subquery(_) => return Err(unsupported(format_args!("{name} of a query"))),
        };
        let is_qualified = simple_name(&function.name).is_err();
        if let Some(aggregate) = Aggregate::named(&name).filter(|_| !is_qualified) {
            return self.aggregate(aggregate, &name, function, list);
        }
        let has_extras = list.duplicate_treatment.is_some() || !list.clauses.is_empty();
        if has_extras || function.filter.is_some() || !function.within_group.is_empty() {
            return Err(unsupported(format_args!("{name} as an aggregate")));
        }
        if let Some(value) = self.stored_call(&path, &list.args)? {
            return Ok(value);
        }
        if is_qualified {
            return Err(Error::new(SqlState::UNDEFINED_OPERATOR, format!("there is no function {}", function.name)));
        }
        match (&*name, &plain_arguments(&list.args)?[..]) {
            ("nextval" | "currval" | "setval", [sequence, rest @ ..]) => {
                let rest = self.all(rest.iter().copied())?;
                self.sequence_call(&name, Some(&sequence_name(sequence)?), rest)
            }
            ("lastval" | "last_insert_id", []) => self.sequence_call("currval", None, Vec::new()),
            // MySQL's way to the row that was to be inserted.
            ("values", [ast::Expr::Identifier(column)]) => {
                self.column(Some("excluded"), &name_of(column))?.ok_or_else(|| no_column(&function.to_string()))
            }
            (_, args) => {
                let args = self.all(args.iter().copied())?;
                self.call(&name, args)
            }
        }
    }

    pub(super) fn call(&mut self, name: &str, mut args: Vec<Typed>) -> Result<Typed> {
        let is_null = |value: Typed| Typed::new(Op::IsNull, [value.expr], Type::Boolean);
        let mut ambient = |ambient, kind| {
            let value = Typed::new(Op::Ambient(ambient), [], kind);
            self.volatile_calls += usize::from(value.expr.is_volatile());
            value
        };
        let now = |time| Typed::new(Op::Ambient(time), [], Type::TIMESTAMP_TZ);
        match (name, args.len()) {
            ("now" | "current_timestamp" | "transaction_timestamp", 0) => Ok(now(Ambient::TransactionTime)),
            ("now" | "current_timestamp", 1) => match args[0].expr.as_constant() {
                Some(&unanim_proto::Value::Integer(digits @ 0..=6)) => {
                    now(Ambient::TransactionTime).cast(Type::TimestampTz(digits as u8))
                }
                _ => Err(no_operator(name, &[args[0].kind])),
            },
            ("localtimestamp" | "utc_timestamp", 0) => now(Ambient::TransactionTime).cast(Type::TIMESTAMP),
            ("current_date" | "curdate", 0) => now(Ambient::TransactionTime).cast(Type::Date),
            ("systimestamp" | "statement_timestamp", 0) => Ok(now(Ambient::StatementTime)),
            ("sysdate", 0) => self.call(
                "date_trunc",
                vec![constant("second", Type::Text), now(Ambient::StatementTime).cast(Type::TIMESTAMP)?],
            ),
            ("clock_timestamp", 0) => Ok(ambient(Ambient::ClockTime, Type::TIMESTAMP_TZ)),
            ("random" | "rand", 0) => Ok(ambient(Ambient::Random, Type::Double)),
            ("gen_random_uuid" | "uuid", 0) => Ok(ambient(Ambient::RandomUuid, Type::Uuid)),

            ("coalesce", 1..) | ("nvl" | "ifnull", 2) => {
                unify(args, name).map(|(args, kind)| Typed::new(Op::Coalesce, args, kind))
            }
            ("greatest" | "least", 1..) => {
                let (args, kind) = unify(args, name)?;
                Ok(Typed::new(
                    Op::Extreme(if name == "least" { Ordering::Less } else { Ordering::Greater }),
                    args,
                    kind,
                ))
            }
            ("nullif", 2) => {
                let kind = super::coerce::comparison_type(&[args[0].kind, args[1].kind])?;
                let own = Some(args[0].kind).filter(|own| own.is_within(kind) && *own != Type::Unknown);
                Ok(Typed::new(Op::NullIf, comparable(args)?, own.unwrap_or(kind)))
            }
            ("isnull", 1) => Ok(is_null(args.remove(0))),
            ("if", 3) => case(None, vec![(args.remove(0), args.remove(0))], args.remove(0)),
            ("nvl2", 3) => case(None, vec![(is_null(args.remove(0)), args.remove(1))], args.remove(0)),
            // Oracle's, where NULL equals NULL.
            ("decode", 3..) => {
                let otherwise = args.pop_if({
                    let has_default = args.len().is_multiple_of(2);
                    move |_| has_default
                });
                let (operand, mut rest, mut arms) = (args.remove(0), args.into_iter(), Vec::new());
                while let Some((value, result)) = rest.next().zip(rest.next()) {
                    let operand = Typed { expr: self.repeat(&operand.expr)?, ..operand };
                    arms.push((Typed::new(Op::Same, comparable([operand, value])?, Type::Boolean), result));
                }
                case(None, arms, otherwise.unwrap_or_else(null))
            }

            ("mod", 2) => arithmetic(Arithmetic::Remainder, args.remove(0), args.remove(0)),
            ("date_add", 2) => arithmetic(Arithmetic::Add, args.remove(0), args.remove(0)),
            ("date_sub", 2) => arithmetic(Arithmetic::Subtract, args.remove(0), args.remove(0)),
            // Oracle's, with its names for the units.
            ("trunc", 2) if args[0].kind.is_time() => {
                let unit = args[1].expr.as_constant().map(|it| it.to_string().to_uppercase());
                let unit = match unit.as_deref().unwrap_or_default() {
                    "YYYY" | "YEAR" | "YY" | "Y" => "year",
                    "Q" => "quarter",
                    "MM" | "MON" | "MONTH" => "month",
                    "IW" => "week",
                    "DD" | "DDD" => "day",
                    "HH" | "HH24" => "hour",
                    "MI" => "minute",
                    _ => return Err(unsupported("trunc of a date to this unit")),
                };
                let kind = args[0].kind;
                self.call("date_trunc", vec![constant(unit, Type::Text), args.remove(0)])?.cast(kind)
            }
            ("locate", 2) => self.call("strpos", vec![args.remove(1), args.remove(0)]),
            ("age", 1) => self.call("age", vec![now(Ambient::TransactionTime).cast(Type::Date)?, args.remove(0)]),
            ("octet_length", 1) => plain_call(name, vec![args.remove(0).padded()], false),
            ("concat", 1..) => self.call("concat_ws", [vec![constant("", Type::Text)], args].concat()),
            ("concat_ws", 2..) => {
                let separator = args.remove(0).stored_as(Type::Text, "the separator")?;
                let args: Vec<_> = [separator].into_iter().chain(args.into_iter().map(|it| it.padded().expr)).collect();
                Ok(Typed::new(Op::Call(ById(function_named(name)?), Type::Text), args, Type::Text))
            }
            // Oracle's, which passes over NULL.
            ("||", 2) if self.role == Role::Procedural && args.iter().all(|it| it.kind != Type::Bytes) => {
                self.call("concat", args.into_iter().map(|it| it.cast(Type::Text)).collect::<Result<_>>()?)
            }
            // Oracle's, which is exact.
            ("power", 2)
                if self.role == Role::Procedural
                    && !args.iter().any(|it| matches!(it.kind, Type::Real | Type::Double)) =>
            {
                let power =
                    plain_call(name, args.into_iter().map(|it| it.cast(Type::NUMERIC)).collect::<Result<_>>()?, false)?;
                self.trimmed(power)
            }
            // Text joins with anything.
            ("||", 2)
                if args.iter().all(|it| it.kind != Type::Bytes)
                    && args.iter().any(|it| it.kind.settled().is_text()) =>
            {
                plain_call(name, args.into_iter().map(|it| it.cast(Type::Text)).collect::<Result<_>>()?, false)
            }
            // A routine keeps its counts in NUMBER variables.
            _ => plain_call(name, args, self.role != Role::Client),
        }
    }

    pub(super) fn sequence_call(&mut self, function: &str, sequence: Option<&str>, args: Vec<Typed>) -> Result<Typed> {
        let (call, kinds): (_, &[_]) = match (function, args.len()) {
            ("nextval", 0) => (SequenceCall::Next, &[]),
            ("currval", 0) => (SequenceCall::Current, &[]),
            ("setval", 1 | 2) => (SequenceCall::Set, &[Type::BigInt, Type::Boolean]),
            _ => return Err(no_operator(function, &args.iter().map(|it| it.kind).collect::<Vec<_>>())),
        };
        let args = args.into_iter().zip(kinds).map(|(arg, &kind)| arg.stored_as(kind, "an argument of setval"));
        let args = args.collect::<Result<Vec<_>>>()?;
        let Some(name) = sequence else { return Ok(Typed::new(Op::Sequence(call, None), args, Type::BigInt)) };
        let (sequence, _) = self.resolve(name)?;
        self.note_named(&sequence, Vec::new());
        Ok(Typed { expr: self.draw(call, sequence, args)?, kind: Type::BigInt })
    }

    pub(super) fn draw(&mut self, call: SequenceCall, relation: Relation, args: Vec<Expr>) -> Result<Expr> {
        let Relation::Sequence(sequence) = relation.clone() else { return Err(relation.is_not_a("sequence")) };
        self.depend(relation, if call == SequenceCall::Current { Purpose::Read } else { Purpose::Write });
        self.volatile_calls += usize::from(call != SequenceCall::Current);
        Ok(Expr::new(Op::Sequence(call, Some(ById(sequence))), args))
    }

    fn aggregate(
        &mut self,
        aggregate: Aggregate,
        name: &str,
        function: &ast::Function,
        list: &ast::FunctionArgumentList,
    ) -> Result<Typed> {
        let misplaced = || Error::new(SqlState::GROUPING, format!("the aggregate {name} is not allowed here"));
        let mut calls = self.scope().aggregates.take().ok_or_else(misplaced)?;
        let first_read = self.reads.len();
        let mut args = match &list.args[..] {
            [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]
                if aggregate == Aggregate::Count && list.duplicate_treatment.is_none() =>
            {
                vec![constant(true, Type::Boolean)]
            }
            args => self.all(plain_arguments(args)?)?,
        };
        let mut order = &function.within_group;
        refuse(&[(!order.is_empty() && aggregate != Aggregate::Join, "WITHIN GROUP for this aggregate")])?;
        for clause in &list.clauses {
            match clause {
                FunctionArgumentClause::OrderBy(items) if order.is_empty() => order = items,
                FunctionArgumentClause::Separator(separator) => args.push(self.literal(&separator.value)?),
                other => return Err(unsupported(format_args!("{other} in an aggregate"))),
            }
        }
        if aggregate == Aggregate::Join && args.len() == 1 && name != "string_agg" {
            args.push(constant(if name == "group_concat" { "," } else { "" }, Type::Text));
        }
        let kinds: Vec<_> = args.iter().map(|it| it.kind).collect();
        if args.iter().any(|arg| arg.expr.reads(|it| calls.iter().any(|(register, _)| *register == it))) {
            return Err(misplaced());
        }
        let signature = kinds.first().and_then(|&kind| aggregate.signature(kind));
        let signature = signature.filter(|_| args.len() == 1 + usize::from(aggregate == Aggregate::Join));
        let (input, kind) = signature.ok_or_else(|| no_operator(name, &kinds))?;
        let call = Call {
            aggregate,
            kind,
            args: args.into_iter().map(|it| it.to(input)).collect::<Result<_>>()?,
            distinct: list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct),
            filter: function.filter.as_ref().map(|it| self.condition(it, "FILTER")).transpose()?,
            order: order
                .iter()
                .map(|it| self.sort_key(it, |binder, by| Ok(binder.expr(by)?.expr)))
                .collect::<Result<_>>()?,
        };

        let (read, own) = (&self.reads[first_read..], &self.scopes[self.scopes.len() - 1].columns);
        let is_outer =
            |scope: &super::Scope| scope.columns.iter().any(|it| it.field.value.reads(|it| read.contains(&it)));
        let reads_own = own.iter().any(|it| it.field.value.reads(|it| read.contains(&it)));
        if !reads_own && self.scopes.iter().any(is_outer) {
            return Err(unsupported("an aggregate of only an outer query's columns"));
        }
        let register = match calls.iter().find(|(_, known)| *known == call && !call.args.iter().any(Expr::is_volatile))
        {
            Some(&(register, _)) => register,
            None => {
                calls.push((self.register(format!("{name}(…)"))?, call));
                calls[calls.len() - 1].0
            }
        };
        self.scope().aggregates = Some(calls);
        Ok(Typed { expr: self.read(register), kind })
    }
}

pub fn plain_arguments(args: &[FunctionArg]) -> Result<Vec<&ast::Expr>> {
    let plain = |arg| match arg {
        &FunctionArg::Unnamed(FunctionArgExpr::Expr(ref expr)) => Ok(expr),
        other => Err(unsupported(format_args!("the argument {other}"))),
    };
    args.iter().map(plain).collect()
}

fn function_named(name: &str) -> Result<&'static Function> {
    Function::named(name).ok_or_else(|| {
        if ELSEWHERE.split(' ').any(|start| name.starts_with(start)) {
            return unsupported(format_args!("the function {name}"));
        }
        Error::new(SqlState::UNDEFINED_OPERATOR, format!("there is no function {name:?} for these arguments"))
    })
}

fn plain_call(name: &str, args: Vec<Typed>, narrows: bool) -> Result<Typed> {
    let (function, given) = (function_named(name)?, args.iter().map(|it| it.kind).collect::<Vec<_>>());
    let (wanted, kind) = function.signature(&given, narrows).ok_or_else(|| no_operator(name, &given))?;
    let args = args.into_iter().zip(wanted).map(|(arg, &kind)| arg.to(kind)).collect::<Result<Vec<_>>>()?;
    Ok(Typed::new(Op::Call(ById(function), kind), args, kind))
}

/// From `'name'` or `'name'::regclass`.
fn sequence_name(mut arg: &ast::Expr) -> Result<String> {
    if let ast::Expr::Cast { expr, data_type: ast::DataType::Regclass, .. } = arg {
        arg = expr;
    }
    let text = if let ast::Expr::Value(literal) = arg { literal.value.clone().into_string() } else { None };
    match text.filter(|text| text.len() < 1_000).map(|text| parse::expression(&text)).transpose()? {
        Some(ast::Expr::Identifier(name)) => Ok(name_of(&name)),
        Some(ast::Expr::CompoundIdentifier(parts)) => simple_name(&parts.into()),
        _ => Err(unsupported("naming a sequence by anything but a literal")),
    }
}
