//! `mbcfctl env`: the settings, for a shell or a module file.

use std::ffi::OsStr;
use std::process::ExitCode;

use anyhow::{Context, Result};

use super::settings;
use crate::output::print;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  eval \"$(mbcfctl env)\" && srun --mpi=pmix -n 16 ./solver
  mbcfctl env --format tcl > /usr/share/modules/modulefiles/mbcf")]
pub struct Args {
    #[command(flatten)]
    options: settings::Options,

    /// Who is to read it
    #[arg(long, value_enum, default_value = "sh")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A POSIX shell
    Sh,
    /// Environment Modules, or Lmod
    Tcl,
    /// Lmod
    Lua,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let mut variables = args.options.variables()?;
    if settings::may_fall_back(&variables) {
        // No launcher of ours is there to keep each rank from saying so.
        variables.insert(settings::PREFER_DIRECT.into(), "quiet".into());
    }
    // After `sbatch --export=NONE`, srun would pass none of them on.
    variables.insert("SLURM_EXPORT_ENV".into(), "ALL".into());

    let mut text = match args.format {
        Format::Tcl => "#%Module1.0\n".into(),
        Format::Sh | Format::Lua => String::new(),
    };
    for (name, value) in &variables {
        let value = args.format.quote(value)?;
        text += &match args.format {
            Format::Sh => format!("export {name}={value}\n"),
            Format::Tcl => format!("setenv {name} {value}\n"),
            Format::Lua => format!("setenv(\"{name}\", {value})\n"),
        };
    }
    for (name, item) in &args.options.additions()? {
        let item = args.format.quote(item)?;
        text += &match args.format {
            Format::Sh => format!("export {name}=\"${{{name}:+${name}:}}\"{item}\n"),
            Format::Tcl => format!("append-path {name} {item}\n"),
            Format::Lua => format!("append_path(\"{name}\", {item})\n"),
        };
    }
    print(text).map(|_| ExitCode::SUCCESS)
}

impl Format {
    fn quote(self, value: &OsStr) -> Result<String> {
        let text = value
            .to_str()
            .filter(|text| !text.contains(char::is_control));
        let text = text.with_context(|| format!("{value:?} is not plain text; rename it"))?;
        // The backslash comes first, so that those which escape the others are not doubled.
        let special = match self {
            Self::Sh => return Ok(format!("'{}'", text.replace('\'', r"'\''"))),
            Self::Tcl => r#"\"$["#,
            Self::Lua => r#"\""#,
        };
        let escape = |text: String, letter| text.replace(letter, &format!("\\{letter}"));
        let escaped = special.chars().fold(text.into(), escape);
        Ok(format!("\"{escaped}\""))
    }
}
