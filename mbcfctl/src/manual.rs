//! `mbcfctl completions` and `man`, both made from the programs' own help.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::output::print;

#[derive(Clone, Copy, ValueEnum)]
enum Program {
    Mbcfctl,
    Mbcfd,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(mbcfctl completions bash)
  mbcfctl completions fish mbcfd > ~/.config/fish/completions/mbcfd.fish")]
pub struct CompletionArgs {
    /// The shell
    shell: Shell,

    /// The program to complete
    #[arg(value_enum, default_value = "mbcfctl")]
    program: Program,
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  mbcfctl man ~/.local/share/man && man mbcfctl-ping")]
pub struct ManArgs {
    /// Where to put man1/ and man8/
    directory: PathBuf,
}

impl Program {
    fn command(self) -> Command {
        match self {
            Self::Mbcfctl => without_hidden(&crate::Cli::command()),
            Self::Mbcfd => mbcf_daemon::Options::command(),
        }
    }
}

/// The generators of completions would offer the hidden commands too.
fn without_hidden(all: &Command) -> Command {
    let shown = all.get_subcommands().filter(|it| !it.is_hide_set());
    Command::new("mbcfctl")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .after_help(all.get_after_help().cloned().unwrap_or_default())
        .args(all.get_arguments())
        .subcommands(shown)
}

pub fn completions(args: &CompletionArgs) -> Result<ExitCode> {
    let (mut command, mut script) = (args.program.command(), Vec::new());
    let name = command.get_name().to_owned();
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    print(script).map(|_| ExitCode::SUCCESS)
}

pub fn man(args: &ManArgs) -> Result<ExitCode> {
    for (program, section) in [(Program::Mbcfctl, "1"), (Program::Mbcfd, "8")] {
        let directory = args.directory.join(format!("man{section}"));
        let mut command = program.command().disable_help_subcommand(true);
        command.build();
        fs::create_dir_all(&directory)
            .and_then(|()| write_pages(&command, section, &directory))
            .with_context(|| format!("cannot write in {directory:?}"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn write_pages(command: &Command, section: &str, directory: &Path) -> std::io::Result<()> {
    let plain = command.clone().after_help(None);
    let page = Man::new(plain).section(section).manual("MBCF");
    let page = page.source(concat!("MBCF ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text)?;
    if let Some(notes) = command.get_after_help() {
        as_section(&notes.to_string()).to_writer(&mut text)?;
    }
    fs::write(directory.join(page.get_filename()), text)?;
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|command| write_pages(command, section, directory))
}

/// Indented lines are examples, which must not be run together as a paragraph is.
fn as_section(notes: &str) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", ["NOTES"]);
    for line in notes.lines() {
        match line {
            "" => roff.control("PP", []),
            _ if line.starts_with(' ') => {
                roff.control("nf", []).text([roman(line)]).control("fi", [])
            }
            _ => roff.text([roman(line)]),
        };
    }
    roff
}
