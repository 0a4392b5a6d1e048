//! SQL within a routine. A statement that is written out is checked now, and kept as a text with parameters.
//!
//! A plain name stays in the text, since only the binder can tell whether it is a column's, which goes first. Whatever
//! can only be the routine's own, such as `:new.id` or `ids(i)`, becomes `$1`.

use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use super::declaration::MODES;
use super::expression::{cut_short, is_syntax, placeholder};
use super::{Compiler, mistake};
use crate::bind::{Binder, Budget};
use crate::catalog::Relation;
use crate::parse::{self, Parsed, Words, tokens};
use crate::plan::Action;
use crate::request::Role;
use crate::routines::kind::{Keys, Kind};
use crate::routines::signature::Mode;
use crate::routines::tree::{Command, Destination, Expression, Home, Named, Sql, Term};
use crate::value::Type;
use crate::{Control, Query, Result, unsupported};

/// A statement as far as it has been rewritten.
#[derive(Default)]
struct Rewriting {
    tokens: Vec<TokenWithSpan>,
    /// For each operand. Empty if its parameter has taken its place in the text.
    names: Vec<String>,
    operands: Vec<Expression>,
    into: Option<Destination>,
    current: Option<Expression>,
}

impl Rewriting {
    fn push(&mut self, token: Token) {
        self.tokens.push(TokenWithSpan::wrap(token));
    }

    fn push_operand(&mut self, operand: Expression) {
        self.names.push(String::new());
        self.operands.push(operand);
        self.push(placeholder(self.operands.len()));
    }

    fn follows(&self, phrases: &[&str]) -> bool {
        Words::new(&self.tokens[self.tokens.len().saturating_sub(1)..]).sees_any(phrases)
    }
}

/// Takes all up to a semicolon, or a parenthesis that it has not opened.
pub fn until_end<'t>(words: &mut Words<'t>) -> &'t [TokenWithSpan] {
    let mut depth = 0;
    let ends = |it: &TokenWithSpan| {
        depth += i64::from(it.token == Token::LParen) - i64::from(it.token == Token::RParen);
        depth < 0 || it.token == Token::SemiColon
    };
    words.advance(words.rest().iter().position(ends).unwrap_or(usize::MAX))
}

pub fn control(words: &mut Words) -> Result<Control> {
    match parse::statement(until_end(words).to_vec(), &[], "").map_err(|error| cut_short(error, words))? {
        Parsed::Control(Control::End { release: Some(true), .. }) => Err(unsupported("RELEASE in a routine")),
        Parsed::Control(control) => Ok(control),
        _ => Err(mistake("a statement of transaction control is expected")),
    }
}

pub fn check_columns(into: &Destination, columns: Vec<Kind>) -> Result<()> {
    let wanted = into.columns();
    if wanted.len() != columns.len() {
        return Err(mistake(format!("there are {} columns, and INTO takes {}", columns.len(), wanted.len())));
    }
    wanted.into_iter().zip(columns).try_for_each(|(wanted, column)| wanted.in_sql().and_then(|_| wanted.admit(&column)))
}

impl Compiler<'_> {
    pub(super) fn command(&mut self, words: &mut Words) -> Result<(Command, Option<Destination>)> {
        if words.take("EXECUTE IMMEDIATE") {
            let (text, mut into) = (self.expression_for(words, &Kind::TEXT)?, self.destination(words)?);
            let binds = self.binds(words)?;
            if into.is_none() {
                let returns = words.take("RETURNING") || words.take("RETURN");
                into = self.destination(words)?;
                if returns && into.is_none() {
                    return Err(words.expected("INTO"));
                }
            }
            return Ok((Command::Dynamic(text, binds), into));
        }
        let tokens = until_end(words);
        // After a missing semicolon, such a statement would pass for the alias of a table.
        if let [.., TokenWithSpan { token: Token::Word(_), span }, last] = tokens
            && let last_word = Words::new(std::slice::from_ref(last))
            && last_word.sees_any(&["COMMIT", "ROLLBACK", "RAISE", "EXIT", "CONTINUE"])
            && span.end.line < last.span.start.line
        {
            return Err(last_word.expected(";"));
        }
        let (sql, query, into) = self.written(tokens, Role::Static).map_err(|error| cut_short(error, words))?;
        match &into {
            Some(into) => check_columns(into, query.fields().iter().map(|it| Kind::of(it.kind)).collect())?,
            None if query.fields().is_empty() => {}
            None => return Err(mistake("in a routine, SELECT and RETURNING need INTO")),
        }
        Ok((Command::Static(sql), into))
    }

    /// With the names and types of its columns.
    pub(super) fn query(&mut self, tokens: &[TokenWithSpan], is_cursor: bool) -> Result<(Sql, Vec<(String, Type)>)> {
        let (sql, query, into) = self.written(tokens, if is_cursor { Role::Cursor } else { Role::Static })?;
        if into.is_some() || !matches!(query.action, Action::Select(..)) {
            return Err(mistake("a query without INTO is needed here"));
        }
        Ok((sql, query.fields().iter().map(|it| (it.name.clone(), it.kind)).collect()))
    }

    pub(super) fn binds(&mut self, words: &mut Words) -> Result<Vec<(Mode, Expression)>> {
        if !words.take("USING") {
            return Ok(Vec::new());
        }
        words.list(|words| {
            let mode = words.choose(MODES).unwrap_or(Mode::In);
            let value = if mode == Mode::In { self.expression(words)? } else { self.target(words)? };
            value.kind.in_sql().map(|_| (mode, value))
        })
    }

    pub(super) fn destination(&mut self, words: &mut Words) -> Result<Option<Destination>> {
        let Some(is_bulk) = words.choose(&[("INTO", false), ("BULK COLLECT INTO", true)]) else { return Ok(None) };
        let targets = words.list(|words| self.target(words))?;
        let is_list = |it: &Expression| matches!(&it.kind, Kind::Collection(shape) if !matches!(shape.keys, Keys::Any(key) if key.is_text()));
        if is_bulk && !targets.iter().all(is_list) {
            return Err(Error::new(
                SqlState::TYPE_MISMATCH,
                "BULK COLLECT needs collections whose subscripts are integers",
            ));
        }
        Ok(Some(Destination { targets, is_bulk }))
    }

    fn written(&mut self, tokens: &[TokenWithSpan], role: Role) -> Result<(Sql, Query, Option<Destination>)> {
        let rewritten = self.rewrite(tokens, false)?;
        match self.bound(rewritten, role) {
            // A literal that does not suit its place is to fail when the statement runs, where a handler can take it.
            Err(error) if error.sqlstate().as_str().starts_with("22") => {
                self.rewrite(tokens, true).and_then(|rewritten| self.bound(rewritten, role)).or(Err(error))
            }
            bound => bound,
        }
    }

    fn bound(&mut self, rewritten: Rewriting, mut role: Role) -> Result<(Sql, Query, Option<Destination>)> {
        let Rewriting { tokens, mut names, mut operands, into, current } = rewritten;
        let mut kinds = operands.iter().map(|it| it.kind.in_sql()).collect::<Result<Vec<_>>>()?;
        if let Some(cursor) = current {
            role = Role::CurrentOf;
            names.push(String::new());
            kinds.push(Type::Bytes);
            operands.push(cursor);
        }
        let text = tokens::text(&tokens);
        let binder = Binder::new(self.schema, &kinds, Budget::for_length(text.len())).in_role(role, &names);
        let query = match parse::statement(tokens, &[], "")? {
            Parsed::Tree(tree) => binder.statement(&tree)?,
            Parsed::LockTable { tables, mode, wait } => binder.lock_table(&tables, mode, wait)?,
            _ => return Err(unsupported("in a routine, LOCK TABLE without IN … MODE")),
        };
        if role == Role::CurrentOf && !matches!(&query.action, Action::Write(write) if write.locks_current()) {
            return Err(mistake("WHERE CURRENT OF belongs to UPDATE or DELETE"));
        }
        self.unit.uses.extend(query.uses.iter().map(|it| (it.relation.id(), query.writes(it))));
        self.unit.uses.extend(query.calls.iter().map(|&id| (id, false)));
        Ok((Sql { text, role, names, kinds, operands }, query, into))
    }

    fn rewrite(&mut self, tokens: &[TokenWithSpan], binds_literals: bool) -> Result<Rewriting> {
        let (mut out, words, mut depth) = (Rewriting::default(), &mut Words::new(tokens), 0_i64);
        while let Some(next) = words.rest().first() {
            let is_member = out.tokens.last().is_some_and(|it| it.token == Token::Period);
            if depth == 0 && !is_member && self.clause(words, &mut out)? {
                continue;
            }
            if binds_literals
                && matches!(next.token, Token::SingleQuotedString(_) | Token::Number(..))
                && !out.follows(&["DATE", "TIMESTAMP", "INTERVAL", "BY"])
            {
                out.push_operand(self.whole_expression(words.advance(1))?);
            } else if is_syntax(&out.tokens, words) || !self.operand(words, &mut out)? {
                depth += i64::from(next.token == Token::LParen) - i64::from(next.token == Token::RParen);
                out.tokens.extend_from_slice(words.advance(1));
            }
        }
        Ok(out)
    }

    /// Takes a clause that only routines have, if one comes next.
    fn clause(&mut self, words: &mut Words, out: &mut Rewriting) -> Result<bool> {
        if !out.follows(&["INSERT", "MERGE", "IGNORE"])
            && out.into.is_none()
            && let Some(into) = self.destination(words)?
        {
            out.into = Some(into);
        } else if words.take("RETURN") {
            out.push(Token::make_keyword("RETURNING"));
        } else if words.take("WHERE CURRENT OF") {
            out.current = Some(self.cursor_named(words)?.0);
            if !words.is_done() && !words.sees_any(&["RETURNING", "RETURN"]) {
                return Err(words.expected("RETURNING or the end of the statement"));
            }
        } else if out.follows(&["VALUES"]) && !words.sees_token(&Token::LParen) && !words.sees("ROW") {
            for (at, field) in self.record_fields(words)?.into_iter().enumerate() {
                out.push(if at == 0 { Token::LParen } else { Token::Comma });
                out.push_operand(field);
            }
            out.push(Token::RParen);
        } else if out.follows(&["SET"]) && words.after(1).sees_token(&Token::Eq) && words.take("ROW") {
            words.advance(1);
            let columns = self.schema.get(&Words::new(&out.tokens).after(1).relation()?).map(Relation::names)?;
            let fields = self.record_fields(words)?;
            if columns.len() != fields.len() {
                return Err(mistake(format!("the record has {} fields, for {} columns", fields.len(), columns.len())));
            }
            for (at, ((name, _), field)) in columns.into_iter().zip(fields).enumerate() {
                let tokens = [Token::Comma, Token::make_word(&name, Some('"')), Token::Eq];
                tokens.into_iter().skip(usize::from(at == 0)).for_each(|token| out.push(token));
                out.push_operand(field);
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn record_fields(&mut self, words: &mut Words) -> Result<Vec<Expression>> {
        let start = words.clone();
        let Some(ref record @ Expression { kind: Kind::Record(ref fields), .. }) = self.reference(words, true)? else {
            return Err(super::undeclared(&start, "a record"));
        };
        Ok(fields
            .iter()
            .zip(0..)
            .map(|(it, at)| Expression::new(it.kind.clone(), Term::Field(record.clone(), at)))
            .collect())
    }

    /// Takes something that the routine has declared, if that comes next.
    fn operand(&mut self, words: &mut Words, out: &mut Rewriting) -> Result<bool> {
        let mut ahead = words.clone();
        if let Some(Named::Subprograms(Home::Level(level), overloads)) = self.resolve(&mut ahead, true)? {
            let (is_qualified, is_called) = (words.left() - ahead.left() > 1, ahead.sees_token(&Token::LParen));
            match &self.package {
                _ if !is_called => {}
                None if level == 0 => {}
                Some((package, public)) if level == 0 && overloads.iter().any(|(index, _)| index < public) => {
                    let qualifier = [Token::make_word(package, Some('"')), Token::Period];
                    qualifier.into_iter().filter(|_| !is_qualified).for_each(|token| out.push(token));
                }
                _ => {
                    return Err(unsupported(
                        "calling a function from SQL that is neither stored nor in a package's specification",
                    ));
                }
            }
            return Ok(false);
        }
        let is_word = matches!(words.rest()[0].token, Token::Word(_));
        let mut ahead = words.clone();
        let operand = match self.reference(&mut ahead, true) {
            // A table may have the name of a record, and a column that the record lacks.
            Err(error)
                if is_word
                    && error.sqlstate() == SqlState::UNDEFINED_COLUMN
                    && words.after(1).sees_token(&Token::Period) =>
            {
                None
            }
            operand => operand?,
        };
        let is_usable = |it: &Expression| !is_word || (it.kind.scalar().is_some() && !ahead.sees_token(&Token::Period));
        let Some(operand) = operand.filter(is_usable) else { return Ok(false) };
        let taken = words.advance(words.left() - ahead.left());
        let mut path = Words::new(taken);
        let path = match taken {
            [_] if is_word => vec![path.name()?],
            [_, TokenWithSpan { token: Token::Period, .. }, _] if is_word => vec![path.name()?, path.after(1).name()?],
            _ => {
                out.push_operand(operand);
                return Ok(true);
            }
        };
        let name = Role::variable_name(&path);
        if !out.names.contains(&name) {
            out.names.push(name);
            out.operands.push(operand);
        }
        out.tokens.extend_from_slice(taken);
        Ok(true)
    }
}
