//! A parallel ray tracer, after chapter 3 of the guide.
//!
//! Rank 0 is the display. It sends each worker its parameters with WRITE_F. A worker draws its own
//! share of the objects, hidden or not, and sends their pixels with ZBUF, which keeps the nearest.
//! The display's own code does no merging: it watches a counter, and then saves what it has.
//!
//! ```text
//! mbcfctl lab -- mbcfctl run -n 4 raytrace picture.png
//! ```

mod picture;
mod scene;
mod shade;
mod vector;

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, value_parser};
use indicatif::{ProgressBar, ProgressIterator, ProgressStyle};
use mbcf_user::{Handle, Job, PBox, Region};

use picture::Size;
use scene::{Scene, Share};

/// Draws a scene with the ranks of a job.
#[derive(Parser)]
struct Arguments {
    /// The PNG file to write.
    output: PathBuf,
    /// In pixels. The height is half of it.
    #[arg(long, default_value_t = 900, value_parser = value_parser!(u32).range(2..=4096))]
    width: u32,
    /// Draw in this process alone, without MBCF.
    #[arg(long)]
    alone: bool,
}

// A worker's parameters: a flag, the picture's width, and the handle of the display's frame.
const WIDTH: usize = 4;
const FRAME: usize = 8;

// The frame: a count of finished rows, the colours, and then the depths.
const COLOURS: usize = 8;

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let job = (!arguments.alone).then(Job::join).transpose()?;
    let Some(job) = job.filter(|job| job.size() > 1) else {
        return save(&arguments, |size| Ok(draw_alone(size)));
    };
    let parameters = job.task().export(FRAME + Handle::BYTES)?;
    job.barrier()?;
    match job.rank() {
        0 => save(&arguments, |size| display(&job, &parameters, size)),
        _ => work(&job, &parameters),
    }
}

/// The file is made first, so that a bad name costs no drawing.
fn save(arguments: &Arguments, draw: impl FnOnce(Size) -> Result<Vec<u8>>) -> Result<()> {
    let (path, size) = (&arguments.output, Size::new(arguments.width));
    let cannot = || format!("cannot write {path:?}");
    let file = File::create(path).with_context(cannot)?;
    picture::write_png(file, size, &draw(size)?).with_context(cannot)
}

fn display(job: &Job, parameters: &Region, size: Size) -> Result<Vec<u8>> {
    let task = job.task();
    let frame = task.export(COLOURS + 2 * size.bytes())?;
    let message = [&size.width.to_le_bytes()[..], &frame.handle().to_bytes()].concat();
    for rank in 1..job.size() {
        let theirs = job.at(rank, parameters.handle())?;
        task.write_flag(theirs.at(WIDTH), &message, theirs, 1)?;
    }

    let (rows, bar) = (
        frame.atomic_u64(0),
        progress(size.rows() * (job.size() - 1)),
    );
    while Some(bar.position()) < bar.length() {
        task.wait_until(Duration::MAX, || rows.load(Acquire) > bar.position())?;
        bar.set_position(rows.load(Acquire));
    }
    bar.finish();
    job.barrier()?;
    Ok(frame.to_vec(COLOURS..COLOURS + size.bytes()))
}

fn work(job: &Job, parameters: &Region) -> Result<()> {
    parameters.wait_flag(0, 1, Duration::MAX)?;
    let size = Size::new(parameters.atomic_u32(WIDTH).load(Acquire));
    let mut frame = [0; Handle::BYTES];
    parameters.read(FRAME, &mut frame);
    let frame = Handle::from_bytes(frame);

    let (scene, share) = (Scene::new(), Share::new(job.rank() - 1, job.size() - 1));
    for row in 0..size.rows() {
        let samples: Vec<_> = scene.draw_row(size, row, share).collect();
        let mut colours = frame.at(COLOURS + 4 * row * size.columns());
        // One ZBUF for each run of samples that our objects cover.
        let mut chain = Vec::new();
        for run in samples.chunk_by(|left, right| left.is_some() == right.is_some()) {
            let words = run.iter().flatten().flat_map(|it| [it.depth, it.colour]);
            let pixels: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
            if !pixels.is_empty() {
                chain.push(PBox::zbuf_pack24(colours, colours.at(size.bytes()), pixels));
            }
            colours = colours.at(4 * run.len());
        }
        // Operations take effect in order, so a row is counted only once it is there.
        chain.push(PBox::add(frame, 1_u64));
        job.task().post_chain(&chain)?;
    }
    // Should an operation have been lost, the display would wait for its row and never come here.
    job.task().fence()?;
    Ok(job.barrier()?)
}

fn draw_alone(size: Size) -> Vec<u8> {
    let scene = Scene::new();
    let rows = (0..size.rows()).progress_with(progress(size.rows()));
    let samples = rows.flat_map(|row| scene.draw_row(size, row, Share::new(0, 1)));
    let colours = samples.map(|sample| sample.map_or(0, |sample| sample.colour));
    colours.flat_map(u32::to_le_bytes).collect()
}

/// It shows only on a terminal.
fn progress(rows: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {elapsed}");
    ProgressBar::new(rows as u64).with_style(style.expect("the template is well formed"))
}
