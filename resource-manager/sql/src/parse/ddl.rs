//! Parses DDL. `sqlparser` reads the options of a dozen dialects here and drops some without trace, so we read these
//! statements ourselves, and leave it the expressions and queries within them.

use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::table::{alteration, element, index_columns};
use super::words::Words;
use crate::schema::{Alteration, Constraint, Content, Ddl, Removal, Role, SequenceOptions};
use crate::{Result, unsupported};

/// `None`, with nothing taken, if it is no such statement.
pub fn parse(words: &mut Words) -> Result<Option<Ddl>> {
    let ddl = if words.take("CREATE") {
        create(words)?
    } else if words.take("ALTER") {
        alter(words)?
    } else if words.take("DROP") {
        drop(words)?
    } else if words.take("TRUNCATE") {
        words.take("TABLE");
        let names = words.list(Words::relation)?;
        let restart = words.choose(&[("RESTART IDENTITY", true), ("CONTINUE IDENTITY", false)]);
        Ddl::Truncate { names, restart, cascade: cascade(words) }
    } else if words.take("RENAME TABLE") || words.take("RENAME") {
        let name = words.relation()?;
        words.expect("TO")?;
        Ddl::AlterTable { name, if_exists: false, alterations: vec![Alteration::Rename(words.relation()?)] }
    } else {
        return Ok(None);
    };
    if words.is_done() { Ok(Some(ddl)) } else { Err(words.expected("the end of the statement")) }
}

fn other_object(verb: &str, words: &mut Words) -> unanim_proto::Error {
    match words.keyword() {
        Some(object) => unsupported(format_args!("{verb} {object}")),
        None => words.expected("TABLE, INDEX, VIEW or SEQUENCE"),
    }
}

pub fn cascade(words: &mut Words) -> bool {
    words.choose(&[("CASCADE CONSTRAINTS", true), ("CASCADE", true), ("RESTRICT", false)]).unwrap_or(false)
}

fn create(words: &mut Words) -> Result<Ddl> {
    let replace = words.take("OR REPLACE");
    if words.take("VIEW") {
        let (if_not_exists, name) = (words.take("IF NOT EXISTS"), words.relation()?);
        let columns = words.names_if_any()?;
        words.expect("AS")?;
        let (_, query) = words.parse_rest(Parser::parse_query)?;
        return Ok(Ddl::CreateView { name, replace, if_not_exists, columns, query });
    }
    if replace {
        return Err(other_object("CREATE OR REPLACE", words));
    }
    if words.take("SEQUENCE") {
        let (if_not_exists, name) = (words.take("IF NOT EXISTS"), words.relation()?);
        return Ok(Ddl::CreateSequence { name, if_not_exists, options: sequence_options(words)? });
    }
    if let Some(unique) = words.choose(&[("INDEX", false), ("UNIQUE INDEX", true)]) {
        return create_index(words, unique);
    }
    if words.sees("GLOBAL TEMPORARY") {
        return Err(unsupported("GLOBAL TEMPORARY, whose definition outlives its session,"));
    }
    let temporary = ["TEMPORARY", "TEMP", "LOCAL TEMPORARY", "LOCAL TEMP"].iter().any(|it| words.take(it));
    if !words.take("TABLE") {
        return Err(other_object(if temporary { "CREATE TEMPORARY" } else { "CREATE" }, words));
    }
    let (if_not_exists, name) = (words.take("IF NOT EXISTS"), words.relation()?);
    if words.take("AS") || words.sees("SELECT") {
        let content = Content::Selected(words.parse_rest(Parser::parse_query)?.0);
        return Ok(Ddl::CreateTable { name, temporary, if_not_exists, content });
    }
    let mut alterations = words.parenthesized(element)?;
    alterations.extend(table_options(words, temporary)?);
    Ok(Ddl::CreateTable { name, temporary, if_not_exists, content: Content::Defined(alterations) })
}

/// All but AUTO_INCREMENT only ask for what every table has.
fn table_options(words: &mut Words, temporary: bool) -> Result<Option<Alteration>> {
    const CHARACTER_SET: [&str; 4] = ["DEFAULT CHARSET", "DEFAULT CHARACTER SET", "CHARSET", "CHARACTER SET"];
    let mut count_from = None;
    loop {
        let (option, allowed): (_, &[_]) = if words.take("ENGINE") {
            ("ENGINE", &["innodb"])
        } else if CHARACTER_SET.iter().any(|it| words.take(it)) {
            ("CHARACTER SET", &["utf8", "utf8mb4"])
        } else if words.take("AUTO_INCREMENT") {
            words.take_token(&Token::Eq);
            count_from = Some(Alteration::CountFrom(words.integer()?));
            continue;
        } else if temporary && words.take("ON COMMIT") {
            if !words.take("PRESERVE ROWS") {
                return Err(other_object("ON COMMIT", words));
            }
            continue;
        } else {
            return Ok(count_from);
        };
        words.take_token(&Token::Eq);
        let value = words.name()?;
        if !allowed.contains(&&*value) {
            return Err(unsupported(format_args!("{option} {value}")));
        }
    }
}

fn create_index(words: &mut Words, unique: bool) -> Result<Ddl> {
    if words.sees("CONCURRENTLY") {
        return Err(unsupported("CONCURRENTLY"));
    }
    let if_not_exists = words.take("IF NOT EXISTS");
    let index = (!words.sees("ON")).then(|| words.relation()).transpose()?;
    words.expect("ON")?;
    let name = words.relation()?;
    let constraint =
        Constraint::Index { role: Role::Standalone { unique, if_not_exists }, columns: index_columns(words)? };
    if words.sees("WHERE") {
        return Err(unsupported("a partial index, with WHERE,"));
    }
    Ok(Ddl::AlterTable { name, if_exists: false, alterations: vec![Alteration::Add(index, constraint)] })
}

fn alter(words: &mut Words) -> Result<Ddl> {
    if let Some(ddl) = super::routine::alter(words)? {
        return Ok(ddl);
    }
    let Some(is_table) = words.choose(&[("TABLE", true), ("SEQUENCE", false)]) else {
        return Err(other_object("ALTER", words));
    };
    let if_exists = words.take("IF EXISTS");
    words.take("ONLY");
    let name = words.relation()?;
    Ok(if is_table {
        Ddl::AlterTable { name, if_exists, alterations: words.list(alteration)?.into_iter().flatten().collect() }
    } else {
        Ddl::AlterSequence { name, if_exists, options: sequence_options(words)? }
    })
}

fn drop(words: &mut Words) -> Result<Ddl> {
    if let Some(ddl) = super::routine::drop(words)? {
        return Ok(ddl);
    }
    let only_temporary = words.sees("TEMPORARY TABLE") && words.take("TEMPORARY");
    let kinds = [("TABLE", "table"), ("VIEW", "view"), ("SEQUENCE", "sequence"), ("INDEX", "index")];
    let kind = words.choose(&kinds).ok_or_else(|| other_object("DROP", words))?;
    let (if_exists, names) = (words.take("IF EXISTS"), words.list(Words::relation)?);
    let table = (kind == "index" && words.take("ON")).then(|| words.relation()).transpose()?;
    let removal = Removal { if_exists, cascade: cascade(words) };
    // Oracle's word for what every DROP does here.
    words.take("PURGE");
    Ok(if kind == "index" {
        Ddl::DropIndex { names, table, removal }
    } else {
        Ddl::Drop { kind, names, only_temporary, removal }
    })
}

pub fn sequence_options(words: &mut Words) -> Result<SequenceOptions> {
    let mut options = SequenceOptions::default();
    loop {
        let mut any = |phrases: &[&str]| phrases.iter().any(|phrase| words.take(phrase));
        if any(&["AS"]) {
            options.kind = Some(super::types::parse(words)?);
        } else if any(&["START WITH", "START"]) {
            options.start = Some(words.integer()?);
        } else if any(&["INCREMENT BY", "INCREMENT"]) {
            options.increment = Some(words.integer()?);
        } else if any(&["MINVALUE"]) {
            options.min = Some(Some(words.integer()?));
        } else if any(&["MAXVALUE"]) {
            // Oracle's own maximum has 28 digits.
            options.max = Some(if words.take_token(&Token::Number("9".repeat(28), false)) {
                None
            } else {
                Some(words.integer()?)
            });
        } else if any(&["NO MINVALUE", "NOMINVALUE"]) {
            options.min = Some(None);
        } else if any(&["NO MAXVALUE", "NOMAXVALUE"]) {
            options.max = Some(None);
        } else if any(&["CYCLE"]) {
            options.cycle = Some(true);
        } else if any(&["NO CYCLE", "NOCYCLE"]) {
            options.cycle = Some(false);
        } else if any(&["RESTART WITH", "RESTART"]) {
            options.restart = Some(words.sees_integer().then(|| words.integer()).transpose()?);
        } else if any(&["CACHE"]) {
            // It only allows gaps and disorder, and the numbers come in order anyway.
            words.integer()?;
        } else if !any(&["NOCACHE", "NOORDER", "ORDER"]) {
            return Ok(options);
        }
    }
}
