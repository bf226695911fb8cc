//! Reads the config file.
//!
//! Each entry goes through the parser of the flag with its name, so the file and the command line
//! cannot come to differ in what they take.

use std::error::Error as _;
use std::path::Path;

use clap::error::{ContextKind, ContextValue};
use clap::{ArgMatches, Command, CommandFactory};
use toml::de::{DeTable, DeValue};

use crate::settings::Settings;
use crate::text::{self, FileError};

pub(crate) fn read(path: &Path) -> Result<ArgMatches, FileError> {
    let text = text::read(path)?;
    let at = |offset: usize, problem| {
        let before = text.as_bytes().iter().take(offset);
        let line = before.filter(|byte| **byte == b'\n').count() + 1;
        FileError::at(path, line, problem)
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        at(offset, explain_syntax(&text, offset, error.message()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut all = Vec::new();
    for (key, value) in entries {
        let flags = as_flags(key.get_ref(), value.get_ref());
        all.extend(flags.map_err(|problem| at(key.span().start, problem))?);
    }
    parse(&all).map_err(|error| FileError::whole(path, explain_value(&error)))
}

/// The parser of the settings alone, deaf to the environment.
fn parser() -> Command {
    let command = Settings::command().no_binary_name(true);
    command.mut_args(|arg| arg.env(None))
}

fn parse(flags: &[String]) -> Result<ArgMatches, clap::Error> {
    parser().try_get_matches_from(flags)
}

/// The flags that say what one entry does, once they have been checked.
fn as_flags(key: &str, value: &DeValue<'_>) -> Result<Vec<String>, String> {
    let parser = parser();
    let mut settings = Vec::from_iter(parser.get_arguments());
    settings.sort_by_key(|arg| arg.get_display_order());
    let keys = || settings.iter().filter_map(|arg| arg.get_long());
    if value.is_table() {
        let cure = "remove its heading, and write each setting as key = value";
        return Err(format!("the file takes no section like {key:?}; {cure}"));
    }
    if !keys().any(|known| known == key) {
        let cure = text::suggest(key, keys());
        return Err(format!("there is no setting {key:?}; {cure}"));
    }
    let values = match value.as_array() {
        Some(values) if ["seed", "interface"].contains(&key) => {
            values.iter().map(|value| value.get_ref()).collect()
        }
        _ => vec![value],
    };
    let switch = |value: &DeValue<'_>| value.as_bool().filter(|_| key == "insecure");
    let flag = |value| match as_text(value).or(switch(value).map(|on| on.to_string())) {
        Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(format!(
            "{key} has a byte that is not text; save the file as UTF-8"
        )),
        Some(text) => Ok(format!("--{key}={text}")),
        None => Err(format!(
            "{key} cannot be of the type {}; give one whole number, or text in quotes",
            DeValue::type_str(value)
        )),
    };
    let flags = values
        .into_iter()
        .map(flag)
        .collect::<Result<Vec<_>, _>>()?;
    parse(&flags).map_err(|error| format!("{key} {}", explain_value(&error)))?;
    Ok(flags)
}

fn as_text(value: &DeValue<'_>) -> Option<String> {
    let Some(number) = value.as_integer() else {
        return value.as_str().map(Into::into);
    };
    let decimal = i128::from_str_radix(number.as_str(), number.radix());
    Some(decimal.map_or_else(|_| number.to_string(), |number| number.to_string()))
}

fn explain_value(error: &clap::Error) -> String {
    let value = error.get(ContextKind::InvalidValue);
    let value = value.map(ToString::to_string).unwrap_or_default();
    let cure = match (error.get(ContextKind::ValidValue), error.source()) {
        (Some(ContextValue::Strings(valid)), _) if !valid.is_empty() => {
            text::suggest(&value, valid.iter().map(String::as_str))
        }
        (_, Some(cause)) if cause.is::<std::num::ParseIntError>() => "give a whole number".into(),
        (_, Some(cause)) => cause.to_string(),
        _ => "give it a value".into(),
    };
    format!("cannot be {value:?}; {cure}")
}

/// The parser's own words, and the cure for the slips that people make most.
fn explain_syntax(text: &str, offset: usize, message: &str) -> String {
    let start = text.get(..offset).and_then(|before| before.rfind('\n'));
    let line = text[start.map_or(0, |end| end + 1)..].lines().next();
    let line = line.unwrap_or_default();
    let code = line.split('#').next().unwrap_or_default();
    let unusual = code
        .chars()
        .find(|letter| *letter == '\0' || !(letter.is_ascii() || letter.is_alphanumeric()));
    let cure = match (unusual, code.split_once('=')) {
        _ if message.contains("duplicate") => "keep one of the two".into(),
        _ if line.starts_with("```") => "remove the Markdown fences".into(),
        (Some('“' | '”' | '‘' | '’' | '„'), _) => "use straight quotes (\")".into(),
        (Some(letter), _) => format!(
            "retype the line without U+{:04X}, and save the file as UTF-8",
            u32::from(letter)
        ),
        (None, Some((key, _))) if key.trim() == "insecure" => {
            "write insecure = true or insecure = false".into()
        }
        (None, Some((key, value))) if !value.contains(['"', '\'', '[']) => {
            match value.trim().trim_start_matches('0') {
                digits if digits.parse::<u64>().is_ok() => {
                    format!("write {} = {digits}", key.trim().escape_debug())
                }
                _ => format!("write {} = {:?}", key.trim().escape_debug(), value.trim()),
            }
        }
        _ => "write each setting as key = \"value\", and start a comment with #".into(),
    };
    format!("this is not TOML ({}); {cure}", message.replace('\n', ", "))
}
