//! What a name means, and the fields, elements and attributes that may follow it.

use std::sync::Arc;

use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

use super::types::field_of;
use super::{Compiler, mistake, undeclared};
use crate::Result;
use crate::catalog::{Event, RoutineKind};
use crate::parse::Words;
use crate::routines::kind::{Keys, Kind, Shape};
use crate::routines::tree::{Attribute, Expression, Home, Inquiry, Mutation, Named, Step, Term};
use crate::value::Type;

const INQUIRIES: &[(&str, Inquiry)] = &[
    ("COUNT", Inquiry::Count),
    ("LIMIT", Inquiry::Limit),
    ("FIRST", Inquiry::First),
    ("LAST", Inquiry::Last),
    ("NEXT", Inquiry::Next),
    ("PRIOR", Inquiry::Prior),
    ("EXISTS", Inquiry::Exists),
];
const MUTATIONS: &[(&str, Mutation)] =
    &[("DELETE", Mutation::Delete), ("EXTEND", Mutation::Extend), ("TRIM", Mutation::Trim)];

impl Compiler<'_> {
    /// Takes a name, with the label or the package before it. `None`, with nothing taken, if it is not declared.
    ///
    /// Where it may well be a column's or a type's, `only_packages` keeps stored procedures and functions out of it.
    pub(super) fn resolve(&mut self, words: &mut Words, only_packages: bool) -> Result<Option<Named>> {
        let mut ahead = words.clone();
        let (name, is_parameter) = match ahead.advance(1).first().map(|it| &it.token) {
            Some(Token::Placeholder(name)) => (name.clone(), true),
            Some(Token::Colon) => (format!(":{}", ahead.name()?), true),
            Some(Token::Word(_)) => (words.clone().name()?, false),
            _ => return Ok(None),
        };
        let member = ahead.sees_token(&Token::Period).then(|| ahead.after(1).name().ok()).flatten();
        for scope in self.scopes.iter().rev() {
            let labelled =
                member.as_ref().filter(|_| scope.label.as_ref() == Some(&name)).and_then(|it| scope.names.get(it));
            if let Some((named, more)) = labelled.map(|it| (it, 2)).or_else(|| Some((scope.names.get(&name)?, 0))) {
                *words = ahead.after(more);
                return Ok(Some(named.clone()));
            }
        }
        if is_parameter {
            let message = format!(
                "{name} means nothing here: only a row's trigger has :new and :old, and only a block has parameters"
            );
            return Err(super::located(Error::new(SqlState::UNDEFINED_PARAMETER, message), words));
        }
        let Some(routine) = self.schema.routine(&name) else { return Ok(None) };
        let (member, more) = match (routine.kind == RoutineKind::Package, member) {
            (true, Some(member)) => (member, 2),
            (false, None) if !only_packages => (name.clone(), 0),
            _ => return Ok(None),
        };
        let interface = (routine.id != self.id).then(|| self.schema.interface(routine.id)).transpose()?;
        let missing =
            || Error::new(SqlState::UNDEFINED_OBJECT, format!("package {name:?} does not declare {member:?}"));
        let mut named = interface.and_then(|it| it.names.get(&member).cloned()).ok_or_else(missing)?;
        if let Named::Variable { home, .. } | Named::Cursor(home, _) | Named::Subprograms(home, _) = &mut named {
            *home = Home::Stored(routine.id);
            self.unit.uses.insert((routine.id, false));
        }
        *words = ahead.after(more);
        Ok(Some(named))
    }

    /// A variable, a call or the like, with all that follows it. `None`, with nothing taken, if it is left to SQL.
    pub(super) fn reference(&mut self, words: &mut Words, is_in_sql: bool) -> Result<Option<Expression>> {
        let mut ahead = words.clone();
        let base = match self.resolve(&mut ahead, is_in_sql)? {
            // A variable may be called `length`, and the function is still there.
            Some(Named::Variable { kind: Kind::Scalar { .. }, .. }) if ahead.sees_token(&Token::LParen) => {
                return Ok(None);
            }
            Some(Named::Variable { home, slot, kind, is_constant }) => {
                Expression::new(kind, Term::Variable { home, slot, is_constant })
            }
            Some(Named::Cursor(home, cursor)) if ahead.sees_token(&Token::Mod) => {
                Expression::variable(home, cursor.slot, Kind::Cursor)
            }
            Some(_) if is_in_sql => return Ok(None),
            Some(Named::Subprograms(home, overloads)) => {
                let (call, signature) = self.call(&mut ahead, home, &overloads, Some(true))?;
                Expression::new(signature.result.clone().unwrap_or(Kind::TEXT), Term::Call(call))
            }
            Some(Named::Type(Kind::Collection(shape))) => {
                let elements = self.arguments(&mut ahead, &shape.element, usize::MAX)?;
                Expression::new(Kind::Collection(shape.clone()), Term::Construct(shape, elements))
            }
            Some(_) => return Err(undeclared(words, "a variable or a function")),
            None => match self.built_in(&mut ahead)? {
                Some(built_in) => built_in,
                None => return Ok(None),
            },
        };
        let whole = self.parts(&mut ahead, base)?;
        *words = ahead;
        Ok(Some(whole))
    }

    fn built_in(&mut self, words: &mut Words) -> Result<Option<Expression>> {
        const EVENTS: &[(&str, Event)] =
            &[("INSERTING", Event::Insert), ("UPDATING", Event::Update), ("DELETING", Event::Delete)];
        let (kind, term) = if words.take("SQLCODE") {
            (Kind::of(Type::Int), Term::SqlCode)
        } else if words.take("SQLERRM") {
            (Kind::TEXT, Term::SqlErrm(self.arguments(words, &Kind::INTEGER, 1)?.pop()))
        } else if let Some(event) = words.choose(EVENTS) {
            (
                Kind::BOOLEAN,
                Term::Firing(event, self.arguments(words, &Kind::TEXT, usize::from(event == Event::Update))?.pop()),
            )
        } else if words.sees("SQL") && words.after(1).sees_token(&Token::Mod) {
            words.advance(2);
            if words.take("BULK_ROWCOUNT") {
                (Kind::Collection(Arc::new(Shape::of_counts())), Term::BulkRowCount)
            } else if words.take("BULK_EXCEPTIONS") {
                (Kind::Collection(Arc::new(Shape::of_exceptions())), Term::BulkExceptions)
            } else {
                return attribute(words, None).map(Some);
            }
        } else {
            return Ok(None);
        };
        Ok(Some(Expression::new(kind, term)))
    }

    fn parts(&mut self, words: &mut Words, mut whole: Expression) -> Result<Expression> {
        loop {
            whole = match whole.kind.clone() {
                Kind::Record(_) if words.take_token(&Token::Period) => self.part(words, |_, words| {
                    let (at, kind) = field_of(&whole.kind, &words.name()?)?;
                    Ok(Expression::new(kind.clone(), Term::Field(whole.clone(), at)))
                })?,
                Kind::Collection(shape) if words.take_token(&Token::LParen) => {
                    let subscript = self.expression_for(words, &shape.key())?;
                    words.expect_token(&Token::RParen)?;
                    Expression::new(shape.element.clone(), Term::Element(whole, shape, subscript))
                }
                Kind::Collection(_)
                    if words.sees_token(&Token::Period) && words.after(1).choose(MUTATIONS).is_some() =>
                {
                    return Ok(whole);
                }
                Kind::Collection(shape) if words.take_token(&Token::Period) => self.inquiry(words, whole, shape)?,
                Kind::Cursor if words.take_token(&Token::Mod) => attribute(words, Some(whole))?,
                _ => return Ok(whole),
            };
        }
    }

    fn inquiry(&mut self, words: &mut Words, collection: Expression, shape: Arc<Shape>) -> Result<Expression> {
        let inquiry = words.choose(INQUIRIES).ok_or_else(|| words.expected("a method of a collection"))?;
        let takes_key = matches!(inquiry, Inquiry::Next | Inquiry::Prior | Inquiry::Exists);
        let key = self.arguments(words, &shape.key(), takes_key.into())?.pop();
        if takes_key && key.is_none() {
            return Err(words.expected("a subscript in parentheses"));
        }
        let kind = match inquiry {
            Inquiry::Count | Inquiry::Limit => Kind::INTEGER,
            Inquiry::Exists => Kind::BOOLEAN,
            _ => shape.key(),
        };
        Ok(Expression::new(kind, Term::Inquire(collection, shape, inquiry, key)))
    }

    /// `.DELETE`, `.EXTEND` or `.TRIM`.
    pub(super) fn mutation(&mut self, words: &mut Words, collection: Expression) -> Result<Step> {
        let (Kind::Collection(shape), Some(mutation)) = (&collection.kind, words.after(1).choose(MUTATIONS)) else {
            return Err(words.expected(":="));
        };
        if mutation != Mutation::Delete && matches!(shape.keys, Keys::Any(_)) {
            return Err(mistake("a collection with INDEX BY has neither EXTEND nor TRIM"));
        }
        words.advance(2);
        let args = self.arguments(words, &shape.key(), if mutation == Mutation::Trim { 1 } else { 2 })?;
        Ok(Step::Mutate(collection, mutation, args))
    }

    /// Up to `most` of one type, in parentheses that may be left out.
    pub(super) fn arguments(&mut self, words: &mut Words, kind: &Kind, most: usize) -> Result<Vec<Expression>> {
        let mut arguments = Vec::new();
        if words.take_token(&Token::LParen) {
            while arguments.len() < most
                && !words.sees_token(&Token::RParen)
                && (arguments.is_empty() || words.take_token(&Token::Comma))
            {
                arguments.push(self.expression_for(words, kind)?);
            }
            words.expect_token(&Token::RParen)?;
        }
        Ok(arguments)
    }

    /// A variable, or a part of one, that is to be assigned.
    pub(super) fn target(&mut self, words: &mut Words) -> Result<Expression> {
        self.part(words, |compiler, words| {
            let target = compiler.reference(words, false)?.ok_or_else(|| undeclared(words, "a variable"))?;
            compiler.require_target(&target).map(|()| target)
        })
    }

    pub(super) fn require_target(&mut self, target: &Expression) -> Result<()> {
        match *target.term {
            Term::Field(ref whole, _) | Term::Element(ref whole, ..) => self.require_target(whole),
            Term::Variable { home, slot, is_constant: false } => {
                // A block's client gets the parameters that it assigns. They are named later.
                let is_parameter = home == Home::Level(1) && slot < self.unit.parameters.len();
                if is_parameter && !self.unit.outputs.iter().any(|(_, it)| *it == slot) {
                    self.unit.outputs.push((String::new(), slot));
                }
                Ok(())
            }
            Term::Variable { .. } => Err(mistake(
                "this cannot be assigned: it is a constant, an IN parameter, the counter of a loop, :old, or :new outside a BEFORE trigger",
            )),
            _ => Err(mistake("a variable is needed here, since it is assigned")),
        }
    }
}

fn attribute(words: &mut Words, cursor: Option<Expression>) -> Result<Expression> {
    const ATTRIBUTES: &[(&str, Attribute)] = &[
        ("FOUND", Attribute::Found),
        ("NOTFOUND", Attribute::NotFound),
        ("ISOPEN", Attribute::IsOpen),
        ("ROWCOUNT", Attribute::RowCount),
    ];
    let attribute = words.choose(ATTRIBUTES).ok_or_else(|| words.expected("FOUND, NOTFOUND, ISOPEN or ROWCOUNT"))?;
    let kind = if attribute == Attribute::RowCount { Kind::INTEGER } else { Kind::BOOLEAN };
    Ok(Expression::new(kind, Term::Attribute(cursor, attribute)))
}
