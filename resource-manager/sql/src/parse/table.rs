//! Parses the parts of CREATE TABLE and ALTER TABLE.

use sqlparser::dialect::{Dialect, Precedence};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

use super::ddl::{cascade, sequence_options};
use super::dialect::Unanim;
use super::types;
use super::words::Words;
use crate::catalog::{Generation, OnChange};
use crate::schema::{Alteration, Constraint, Removal, Role, SequenceOptions};
use crate::value::Type;
use crate::{Result, unsupported};

/// A column or a constraint.
pub fn element(words: &mut Words) -> Result<Alteration> {
    // MySQL lets the name out.
    let is_named =
        words.take("CONSTRAINT") && !["PRIMARY KEY", "FOREIGN KEY", "UNIQUE", "CHECK"].iter().any(|it| words.sees(it));
    let name = is_named.then(|| words.name()).transpose()?;
    if let Some(constraint) = constraint(words, name.clone(), None)? {
        return Ok(constraint);
    }
    if name.is_some() || words.sees("LIKE") || words.sees("EXCLUDE USING") || words.sees("FULLTEXT") {
        return Err(words.expected("a column or a constraint"));
    }
    // MySQL's `KEY [name] (columns)`, which must not be taken for a column named `key`.
    let mut trial = words.clone();
    if trial.take("KEY") || trial.take("INDEX") {
        let name = (!trial.sees_token(&Token::LParen)).then(|| trial.name()).transpose()?;
        if let Ok(columns) = index_columns(&mut trial) {
            *words = trial;
            return Ok(Alteration::Add(name, Constraint::Index { role: Role::Within { unique: false }, columns }));
        }
    }
    column(words, false)
}

fn column(words: &mut Words, if_not_exists: bool) -> Result<Alteration> {
    const SERIALS: &[(&str, Type)] =
        &[("SMALLSERIAL", Type::SmallInt), ("SERIAL", Type::Int), ("BIGSERIAL", Type::BigInt)];
    let (name, mut details) = (words.name()?, Vec::new());
    let generate = |generation, options| Alteration::Generate(name.clone(), generation, options);
    let serial = words.choose(SERIALS).inspect(|_| details.push(generate(Generation::ByDefault, Default::default())));
    let kind = serial.map_or_else(|| types::parse(words), Ok)?;
    loop {
        let label = words.take("CONSTRAINT").then(|| words.name()).transpose()?;
        let detail = if let Some(constraint) = constraint(words, label, Some(&name))? {
            constraint
        } else if let Some(not_null) = words.choose(&[("NOT NULL", true), ("NULL", false)]) {
            Alteration::SetNotNull(name.clone(), not_null)
        } else if words.take("DEFAULT") {
            Alteration::SetDefault(name.clone(), Some(default(words)?))
        } else if words.take("AUTO_INCREMENT") || words.take("AUTOINCREMENT") {
            generate(Generation::AutoIncrement, Default::default())
        } else if words.take("GENERATED") {
            let (generation, options) = identity(words)?;
            generate(generation, options)
        } else {
            break;
        };
        details.push(detail);
    }
    let count = |test: fn(&Alteration) -> bool| details.iter().filter(|it| test(it)).count();
    let is_torn = count(|it| matches!(it, Alteration::SetNotNull(_, true))) > 0
        && count(|it| matches!(it, Alteration::SetNotNull(_, false))) > 0;
    if is_torn || count(|it| matches!(it, Alteration::SetDefault(..) | Alteration::Generate(..))) > 1 {
        return Err(Error::new(SqlState::SYNTAX, format!("the definition of column {name:?} contradicts itself")));
    }
    Ok(Alteration::AddColumn { name, kind, if_not_exists, details })
}

/// It ends before `NOT NULL`, which would else be taken for an operator.
fn default(words: &mut Words) -> Result<String> {
    Ok(words.parse_item(|parser| parser.parse_subexpr(Unanim.prec_value(Precedence::Is)))?.1)
}

fn identity(words: &mut Words) -> Result<(Generation, SequenceOptions)> {
    let generation = words.choose(&[("ALWAYS", Generation::Always), ("BY DEFAULT", Generation::ByDefault)]);
    if !words.take("AS IDENTITY") {
        return Err(unsupported("a GENERATED column other than an identity"));
    }
    let in_parentheses = words.take_token(&Token::LParen);
    let options = sequence_options(words)?;
    if in_parentheses {
        words.expect_token(&Token::RParen)?;
    }
    Ok((generation.unwrap_or(Generation::Always), options))
}

/// One of the table, or of the column `own`.
fn constraint(words: &mut Words, mut name: Option<String>, own: Option<&String>) -> Result<Option<Alteration>> {
    let mut index = |words: &mut Words, role| -> Result<_> {
        let Some(own) = own else {
            if !words.sees_token(&Token::LParen) && !words.sees("NULLS") && !words.sees("USING") {
                name = Some(words.name()?);
            }
            return Ok(Constraint::Index { role, columns: index_columns(words)? });
        };
        Ok(Constraint::Index { role, columns: vec![(own.clone(), false)] })
    };
    let constraint = if words.take("PRIMARY KEY") {
        index(words, Role::Primary)?
    } else if ["UNIQUE KEY", "UNIQUE INDEX", "UNIQUE"].iter().any(|it| words.take(it)) {
        index(words, Role::Within { unique: true })?
    } else if words.take("CHECK") {
        words.expect_token(&Token::LParen)?;
        let (_, text) = words.parse_item(Parser::parse_expr)?;
        words.expect_token(&Token::RParen)?;
        Constraint::Check(text)
    } else if let Some(own) = own.filter(|_| words.sees("REFERENCES")) {
        references(words, vec![own.clone()])?
    } else if own.is_none() && words.take("FOREIGN KEY") {
        let columns = words.parenthesized(Words::name)?;
        references(words, columns)?
    } else {
        return Ok(None);
    };
    while words.take("NOT DEFERRABLE") || words.take("INITIALLY IMMEDIATE") {}
    Ok(Some(Alteration::Add(name, constraint)))
}

fn references(words: &mut Words, columns: Vec<String>) -> Result<Constraint> {
    const ACTIONS: &[(&str, OnChange)] = &[
        ("NO ACTION", OnChange::NoAction),
        ("RESTRICT", OnChange::Restrict),
        ("CASCADE", OnChange::Cascade),
        ("SET NULL", OnChange::SetNull),
    ];
    words.expect("REFERENCES")?;
    let (parent, parent_columns) = (words.relation()?, words.names_if_any()?);
    words.take("MATCH SIMPLE");
    let mut actions = [OnChange::NoAction; 2];
    while let Some(event) = words.choose(&[("ON DELETE", 0), ("ON UPDATE", 1)]) {
        if words.sees("SET DEFAULT") {
            return Err(unsupported("SET DEFAULT in a foreign key"));
        }
        actions[event] = words.choose(ACTIONS).ok_or_else(|| words.expected("RESTRICT, CASCADE or SET NULL"))?;
    }
    Ok(Constraint::Foreign { columns, parent, parent_columns, on_delete: actions[0], on_update: actions[1] })
}

pub fn index_columns(words: &mut Words) -> Result<Vec<(String, bool)>> {
    words.take("USING BTREE");
    let columns = words.parenthesized(|words| {
        let name = (!words.sees_token(&Token::LParen)).then(|| words.name()).transpose()?;
        let name = name.filter(|_| !words.sees_token(&Token::LParen));
        let name = name.ok_or_else(|| unsupported("an index on an expression, or on the start of a column,"))?;
        let descending = words.choose(&[("ASC", false), ("DESC", true)]).unwrap_or(false);
        words.take(if descending { "NULLS FIRST" } else { "NULLS LAST" });
        Ok((name, descending))
    });
    words.take("USING BTREE");
    columns
}

/// One item of ALTER TABLE. Oracle's `ADD (a INT, b INT)` makes several.
pub fn alteration(words: &mut Words) -> Result<Vec<Alteration>> {
    let renaming = |words: &mut Words| -> Result<_> {
        let from = words.name()?;
        words.expect("TO")?;
        Ok((from, words.name()?))
    };
    let removal = |words: &mut Words| -> Result<_> {
        let (if_exists, name) = (words.take("IF EXISTS"), words.name()?);
        Ok((name, Removal { if_exists, cascade: cascade(words) }))
    };
    let any = |words: &mut Words, phrases: &[&str]| phrases.iter().any(|phrase| words.take(phrase));
    Ok(vec![if words.take("ADD") {
        let is_column = words.take("COLUMN");
        match words.take("IF NOT EXISTS") {
            false if words.sees_token(&Token::LParen) => return words.parenthesized(element),
            false if !is_column => element(words)?,
            if_not_exists => column(words, if_not_exists)?,
        }
    } else if words.take("DROP PRIMARY KEY") {
        Alteration::Drop(None, Removal { if_exists: false, cascade: cascade(words) })
    } else if any(words, &["DROP CONSTRAINT", "DROP FOREIGN KEY", "DROP CHECK", "DROP INDEX", "DROP KEY"]) {
        removal(words).map(|(name, removal)| Alteration::Drop(Some(name), removal))?
    } else if any(words, &["DROP COLUMN", "DROP"]) {
        if words.sees_token(&Token::LParen) {
            return words
                .parenthesized(|words| words.name().map(|name| Alteration::DropColumn(name, Removal::default())));
        }
        removal(words).map(|(name, removal)| Alteration::DropColumn(name, removal))?
    } else if words.take("RENAME TO") {
        Alteration::Rename(words.relation()?)
    } else if any(words, &["RENAME CONSTRAINT", "RENAME INDEX", "RENAME KEY"]) {
        renaming(words).map(|(from, to)| Alteration::RenameConstraint(from, to))?
    } else if any(words, &["RENAME COLUMN", "RENAME"]) {
        renaming(words).map(|(from, to)| Alteration::RenameColumn(from, to))?
    } else if words.take("AUTO_INCREMENT") {
        words.take_token(&Token::Eq);
        Alteration::CountFrom(words.integer()?)
    } else if any(words, &["ALTER COLUMN", "ALTER"]) {
        let name = words.name()?;
        if let Some(not_null) = words.choose(&[("SET NOT NULL", true), ("DROP NOT NULL", false)]) {
            Alteration::SetNotNull(name, not_null)
        } else if let Some(sets) = words.choose(&[("SET DEFAULT", true), ("DROP DEFAULT", false)]) {
            Alteration::SetDefault(name, sets.then(|| default(words)).transpose()?)
        } else if any(words, &["SET DATA TYPE", "TYPE"]) {
            Alteration::SetType(name, types::parse(words)?)
        } else {
            return Err(words.expected("SET, DROP or TYPE"));
        }
    } else {
        let other = words.keyword().map(|word| unsupported(format_args!("ALTER TABLE … {word}")));
        return Err(other.unwrap_or_else(|| words.expected("ADD, DROP, RENAME or ALTER")));
    }])
}
