//! `mbcfctl fetch-add`, `swap` and `compare-swap`.

use std::process::ExitCode;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use mbcf_user::{Handle, PBox};
use serde_json::json;

use super::node::Node;
use super::parse;
use super::target::{Target, check_room};
use crate::exit::{MISMATCH, Usage};

// A little-endian word in a task's memory.
#[derive(clap::Args)]
struct Word {
    #[command(flatten)]
    target: Target,

    /// The word's size in bytes
    #[arg(short, long, value_name = "BYTES", default_value = "8")]
    #[arg(value_parser = PossibleValuesParser::new(["1", "2", "4", "8"]).try_map(|text| text.parse::<usize>()))]
    width: usize,
}

#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  mbcfctl fetch-add scratch 1
  mbcfctl fetch-add scratch -1 --offset 8 --width 4"
)]
pub struct FetchAddArgs {
    #[command(flatten)]
    word: Word,

    /// What to add; the sum wraps
    #[arg(value_parser = parse::integer)]
    amount: i128,
}

#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:
  mbcfctl swap scratch 0xff"
)]
pub struct SwapArgs {
    #[command(flatten)]
    word: Word,

    /// What to store
    #[arg(value_parser = parse::integer)]
    new: i128,
}

#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "The exit status is 5 if the word was not as expected.

Example:
  mbcfctl compare-swap scratch 0 1 && echo 'the lock is mine'"
)]
pub struct CompareSwapArgs {
    #[command(flatten)]
    word: Word,

    /// What the word must be
    #[arg(value_parser = parse::integer)]
    expected: i128,

    /// What to store if it is
    #[arg(value_parser = parse::integer)]
    new: i128,
}

impl Word {
    /// The bits of a value that fits the word, whether signed or not.
    fn fit(&self, value: i128) -> Result<u64, Usage> {
        let limit = 1i128 << (8 * self.width);
        match (-limit / 2..limit).contains(&value) {
            true => Ok(value.rem_euclid(limit) as u64),
            false => Err(Usage(format!(
                "{value} does not fit in {} bits; give a smaller number or a larger --width",
                8 * self.width
            ))),
        }
    }

    fn bytes(&self, value: i128) -> Result<Vec<u8>, Usage> {
        Ok(self.fit(value)?.to_le_bytes()[..self.width].into())
    }

    /// Returns the old value.
    fn change(&self, node: &Node, how: impl FnOnce(Handle) -> PBox<'static>) -> Result<u64> {
        let task = node.attach(false)?;
        let at = self.target.resolve(&task)?;
        check_room(at, self.width as u64)?;
        Ok(task.call(&how(at))?.value())
    }
}

pub fn fetch_add(FetchAddArgs { word, amount }: FetchAddArgs, node: &Node) -> Result<ExitCode> {
    let amount = word.bytes(amount)?;
    let old = word.change(node, |at| PBox::fetch_add(at, amount))?;
    node.show(&json!({ "old": old }), || format!("{old}\n"))
}

pub fn swap(SwapArgs { word, new }: SwapArgs, node: &Node) -> Result<ExitCode> {
    let new = word.bytes(new)?;
    let old = word.change(node, |at| PBox::swap(at, new))?;
    node.show(&json!({ "old": old }), || format!("{old}\n"))
}

pub fn compare_swap(args: CompareSwapArgs, node: &Node) -> Result<ExitCode> {
    let word = &args.word;
    let (expected, new) = (word.fit(args.expected)?, word.fit(args.new)?);
    let old = word.change(node, |at| match word.width {
        1 => PBox::compare_swap(at, expected as u8, new as u8),
        2 => PBox::compare_swap(at, expected as u16, new as u16),
        4 => PBox::compare_swap(at, expected as u32, new as u32),
        _ => PBox::compare_swap(at, expected, new),
    })?;
    let swapped = old == expected;
    node.show(&json!({ "old": old, "swapped": swapped }), || {
        format!("{old}\n")
    })?;
    Ok(if swapped { 0 } else { MISMATCH }.into())
}
