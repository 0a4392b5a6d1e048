//! Settings come from flags, then variables, then a TOML file. A key there is the name of a flag.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches};
use toml::{Table, Value};

use super::Args;
use crate::encoding::read_text;

/// Each can be given as such or in a file, and the two count as one setting.
const SECRETS: [[&str; 2]; 3] =
    [["token", "token_file"], ["operator_token", "operator_token_file"], ["node_token", "node_token_file"]];

pub fn parse() -> Result<Args, clap::Error> {
    let (mut words, mut command): (Vec<_>, _) = (std::env::args_os().collect(), Args::command());
    // A first look, at what the file may yet complete.
    let first = command.clone().ignore_errors(true).try_get_matches_from(&words)?;
    if let Some((name, given)) = first.subcommand() {
        for id in SECRETS.iter().flat_map(|[a, b]| [(a, b), (b, a)]).filter_map(|(id, other)| {
            (source(given, id) == Some(ValueSource::EnvVariable)
                && source(given, other) == Some(ValueSource::CommandLine))
            .then_some(id)
        }) {
            command = command.mut_subcommand(name, |it| it.mut_arg(id, |arg| arg.env(None)));
        }
        if let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") {
            let server = command.find_subcommand(name).expect("it has matched");
            let flags = flags(path, server, given)
                .map_err(|problem| clap::Error::raw(ErrorKind::InvalidValue, problem + "\n"))?;
            words.extend(flags);
        }
    }
    Args::from_arg_matches(&command.try_get_matches_from(words)?)
}

fn source(given: &ArgMatches, id: &str) -> Option<ValueSource> {
    given
        .ids()
        .any(|it| it == id)
        .then(|| given.value_source(id))
        .flatten()
        .filter(|it| *it != ValueSource::DefaultValue)
}

/// The flags that the file stands for, apart from those that are given already. All of it is checked.
fn flags(path: &Path, server: &Command, given: &ArgMatches) -> Result<Vec<OsString>, String> {
    let (text, file) = (read_text(path).map_err(|error| format!("{error:#}"))?, path.display());
    // The parser's own message would quote the line, and any secret on it.
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = text.get(..error.span().unwrap_or_default().start).unwrap_or_default().split('\n').count();
        format!("{file}, line {line}: {}", error.message())
    })?;
    let (mut flags, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in table {
        let arg = find(server, &key).ok_or_else(|| format!("{file}: {}", unknown(server, &key)))?;
        let (id, long) = (arg.get_id().as_str(), arg.get_long().unwrap_or_default());
        if seen.contains(&id) {
            return Err(format!("{file}: {long} is set twice"));
        }
        seen.push(id);
        let values = values(arg, value, path).map_err(|problem| format!("{file}: {key}: {problem}"))?;
        let same = SECRETS.iter().find(|pair| pair.contains(&id)).map_or(vec![id], |pair| pair.to_vec());
        if same.iter().all(|id| source(given, id).is_none()) {
            for value in values {
                flags.push([format!("--{long}").into(), value].into_iter().collect());
            }
        }
    }
    Ok(flags)
}

fn find<'a>(server: &'a Command, key: &str) -> Option<&'a Arg> {
    let key = if key == "resources" { "resource".to_owned() } else { key.replace('_', "-") };
    settings(server).find(|arg| arg.get_long() == Some(&key))
}

fn settings(server: &Command) -> impl Iterator<Item = &Arg> {
    server.get_arguments().filter(|arg| {
        arg.get_env().is_some() && arg.get_id() != "config" || SECRETS.as_flattened().contains(&arg.get_id().as_str())
    })
}

fn unknown(server: &Command, key: &str) -> String {
    let all = Args::command();
    if let Some(other) = ["node", "coordinator", "up"]
        .iter()
        .find(|name| all.find_subcommand(name).is_some_and(|it| find(it, key).is_some()))
    {
        return format!("{key:?} is a setting of `unanim {other}`, and not of `unanim {}`", server.get_name());
    }
    let known = settings(server).filter_map(Arg::get_long);
    let nearest = known.map(|name| (strsim::jaro(name, key), name)).max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest.filter(|(likeness, _)| *likeness > 0.8) {
        Some((_, name)) => format!("unknown key {key:?}; did you mean {name:?}?"),
        None => format!("unknown key {key:?}; `unanim {} --help` lists the settings", server.get_name()),
    }
}

/// What follows the flag's name, for each time that it is given.
fn values(arg: &Arg, value: Value, file: &Path) -> Result<Vec<OsString>, String> {
    let plain = |value: Value| match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        other => Err(format!("it takes text or a number, and no {}", other.type_str())),
    };
    let texts: Vec<_> = match (arg.get_action(), value) {
        (ArgAction::SetTrue, Value::Boolean(is_on)) => return Ok(Vec::from_iter(is_on.then(OsString::new))),
        (ArgAction::SetTrue, _) => return Err("it takes true or false".to_owned()),
        (ArgAction::Append, Value::Array(items)) => items.into_iter().map(plain).collect::<Result<_, _>>()?,
        (ArgAction::Append, Value::Table(named)) if arg.get_id() == "resources" => {
            named.into_iter().map(|(name, url)| Ok(format!("{name}={}", plain(url)?))).collect::<Result<_, String>>()?
        }
        (_, value) => vec![plain(value)?],
    };
    let is_path = arg.get_value_parser().type_id() == clap::value_parser!(PathBuf).type_id();
    let checked = |text: String| {
        let alone = Command::new("").arg(Arg::new("value").long("value").value_parser(arg.get_value_parser().clone()));
        if let Err(error) = alone.try_get_matches_from(["", &format!("--value={text}")]) {
            let choices: Vec<_> = arg.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
            let why = std::error::Error::source(&error).map(ToString::to_string);
            let or_else = || {
                if choices.is_empty() {
                    "it is empty".to_owned()
                } else {
                    format!("give one of {}", choices.join(", "))
                }
            };
            return Err(format!("{text:?} will not do: {}", why.unwrap_or_else(or_else)));
        }
        // So the file means the same from any working directory.
        let value = if is_path { file.parent().unwrap_or(file).join(text).into() } else { OsString::from(text) };
        Ok(["=".into(), value].into_iter().collect())
    };
    texts.into_iter().map(checked).collect()
}
