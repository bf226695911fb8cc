//! Line charts side by side, as SVG.

use anyhow::Result;
use mbcf_bench::figure::size_label;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::element::DashedPathElement;
use plotters::prelude::*;

/// The room for one chart.
const WIDTH: u32 = 480;
const HEIGHT: u32 = 400;

const FONT: (&str, u32) = ("sans-serif", 15);

/// Colours that stay apart for colour-blind readers, and lengths of dash for those without colour.
const PENS: [(RGBColor, u32); 3] = [
    (RGBColor(0x00, 0x72, 0xb2), WIDTH),
    (RGBColor(0x00, 0x9e, 0x73), 10),
    (RGBColor(0xd5, 0x5e, 0x00), 3),
];
const GAP: u32 = 4;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub struct Chart<'a> {
    pub title: &'a str,
    pub is_logarithmic: bool,
    /// In a geometric series, as they are drawn evenly spaced.
    pub sizes: &'a [usize],
    /// Each has a positive value for each size.
    pub lines: Vec<Vec<f64>>,
}

pub fn draw(charts: &[Chart<'_>], names: &[&str], caption: &str) -> Result<String> {
    let (mut svg, size) = (String::new(), (WIDTH * charts.len() as u32, HEIGHT));
    let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    root.fill(&WHITE)?;
    let areas = root.titled(caption, FONT)?.split_evenly((1, charts.len()));
    for (chart, area) in charts.iter().zip(areas) {
        let values = chart.lines.iter().flatten().copied();
        let low = values.clone().fold(f64::MAX, f64::min);
        let high = values.fold(0.0, f64::max);
        let decades = 10f64.powf(low.log10().floor())..10f64.powf(high.log10().floor() + 1.0);
        match chart.is_logarithmic {
            true => chart.draw(&area, names, decades.log_scale()),
            false => chart.draw(&area, names, 0.0..1.1 * high),
        }?;
    }
    root.present()?;
    drop(root);
    Ok(svg)
}

impl Chart<'_> {
    /// A decade has room for the labels of 1, 2 and 5.
    fn label(&self, value: f64) -> String {
        let has_room = format!("{value:.0e}").starts_with(['1', '2', '5']);
        match has_room || !self.is_logarithmic {
            true => (value as f32).to_string(),
            false => String::new(),
        }
    }

    fn draw<Y>(&self, area: &Area<'_>, names: &[&str], values: Y) -> Result<()>
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let mut chart = ChartBuilder::on(area)
            .caption(self.title, (FONT.0, 18, FontStyle::Bold))
            .margin(16)
            .x_label_area_size(40)
            .y_label_area_size(44)
            .build_cartesian_2d(0..self.sizes.len() - 1, values)?;
        chart
            .configure_mesh()
            .y_labels(if self.is_logarithmic { 20 } else { 10 })
            // With 0, plotters never finishes an axis of integers.
            .max_light_lines(1)
            .label_style(FONT)
            .x_desc("Message size, bytes")
            .x_label_formatter(&|index| size_label(self.sizes[*index]))
            .y_label_formatter(&|value| self.label(*value))
            .draw()?;
        for ((line, name), (colour, dash)) in self.lines.iter().zip(names).zip(PENS) {
            let (points, pen) = (line.iter().copied().enumerate(), colour.stroke_width(2));
            chart
                .draw_series(DashedLineSeries::new(points.clone(), dash, GAP, pen))?
                .label(*name)
                .legend(move |(x, y)| {
                    DashedPathElement::new([(x, y), (x + 24, y)], dash, GAP, pen)
                });
            chart.draw_series(points.map(|point| Circle::new(point, 3, colour.filled())))?;
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperLeft);
        legend.background_style(WHITE.mix(0.8));
        Ok(legend.label_font(FONT).draw()?)
    }
}
