//! Line charts side by side, as SVG. Text is not escaped, so none may come from a user.

use std::fmt::Display;

use mbcf_bench::figure::size_label;

/// The room for one chart, and the edges of its plotting area within that.
const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 60.0;
const RIGHT: f64 = 450.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 310.0;

/// Colours that stay apart for colour-blind readers, and dashes for those without colour.
const PENS: [(&str, &str); 3] = [("#0072b2", "none"), ("#009e73", "9 3"), ("#d55e00", "3 3")];

#[derive(Clone, Copy)]
pub enum Scale {
    Linear,
    Logarithmic,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub scale: Scale,
    /// In a geometric series, as they are drawn evenly spaced.
    pub sizes: &'a [usize],
    /// Each has a positive value for each size.
    pub lines: Vec<Vec<f64>>,
}

pub fn draw(charts: &[Chart<'_>], names: &[&str], caption: &str) -> String {
    let (mut svg, width) = (Vec::new(), WIDTH * charts.len() as f64);
    svg.push(format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" font-size="12" fill="#333">"##
    ));
    svg.push(format!(
        r#"<rect width="{width}" height="{HEIGHT}" fill="white"/>"#
    ));
    for (index, chart) in charts.iter().enumerate() {
        svg.push(format!(
            r#"<g transform="translate({} 0)">"#,
            WIDTH * index as f64
        ));
        chart.draw(&mut svg);
        svg.push("</g>".into());
    }
    let y = HEIGHT - 22.0;
    for (index, (name, pen)) in names.iter().zip(PENS).enumerate() {
        let x = LEFT + 160.0 * index as f64;
        svg.push(stroke(&[(x, y), (x + 30.0, y)], pen));
        svg.push(text((x + 38.0, y + 4.0), "start", name));
    }
    svg.push(text((width - WIDTH + RIGHT, y + 4.0), "end", caption));
    svg.push("</svg>".into());
    svg.join("\n") + "\n"
}

impl Chart<'_> {
    /// Adds its elements, one a line.
    fn draw(&self, svg: &mut Vec<String>) {
        let ticks = self.scale.ticks(self.lines.iter().flatten().copied());
        let [low, high] = [ticks[0], ticks[ticks.len() - 1]].map(|tick| self.scale.apply(tick));
        let y = |value| BOTTOM - (BOTTOM - TOP) * (self.scale.apply(value) - low) / (high - low);
        let x = |index| LEFT + (RIGHT - LEFT) * index as f64 / (self.sizes.len() - 1) as f64;

        let title = self.title;
        svg.push(format!(
            r#"<text x="{LEFT}" y="28" font-size="14" font-weight="bold">{title}</text>"#
        ));
        for tick in ticks {
            let y = y(tick);
            svg.push(format!(
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##
            ));
            svg.push(text((LEFT - 8.0, y + 4.0), "end", tick as f32));
        }
        for (index, &size) in self.sizes.iter().enumerate() {
            svg.push(text((x(index), BOTTOM + 18.0), "middle", size_label(size)));
        }
        svg.push(text(
            (LEFT.midpoint(RIGHT), BOTTOM + 38.0),
            "middle",
            "Message size, bytes",
        ));
        for (line, pen) in self.lines.iter().zip(PENS) {
            let points: Vec<_> = line
                .iter()
                .enumerate()
                .map(|(at, &value)| (x(at), y(value)))
                .collect();
            svg.push(stroke(&points, pen));
            for (x, y) in points {
                svg.push(format!(
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{}"/>"#,
                    pen.0
                ));
            }
        }
    }
}

impl Scale {
    fn apply(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Logarithmic => value.ln(),
        }
    }

    /// At least two round numbers, rising, that span the values.
    fn ticks(self, values: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
        const MOST_STEPS: f64 = 7.0;
        let low = values.clone().fold(f64::MAX, f64::min);
        let high = values.fold(0.0, f64::max);
        let decade = |power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power));
        let round: Vec<_> = (-3..=9).flat_map(decade).collect();
        let first_above = |value| {
            round
                .partition_point(|&tick| tick <= value)
                .clamp(1, round.len() - 1)
        };
        match self {
            Self::Logarithmic => round[first_above(low) - 1..=first_above(high)].to_vec(),
            Self::Linear => {
                let step = round[first_above(high / MOST_STEPS)];
                let steps = (high / step) as u32 + 1;
                (0..=steps).map(|count| f64::from(count) * step).collect()
            }
        }
    }
}

fn stroke(points: &[(f64, f64)], (colour, dashes): (&str, &str)) -> String {
    let points: Vec<_> = points
        .iter()
        .map(|(x, y)| format!("{x:.1},{y:.1}"))
        .collect();
    format!(
        r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>"#,
        points.join(" ")
    )
}

fn text((x, y): (f64, f64), anchor: &str, words: impl Display) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_span_the_values() {
        let ticks = |scale: Scale, values: [f64; 2]| scale.ticks(values.into_iter());
        assert_eq!(
            ticks(Scale::Logarithmic, [1.3, 12.0]),
            [1.0, 2.0, 5.0, 10.0, 20.0]
        );
        assert_eq!(ticks(Scale::Logarithmic, [2.0, 2.0]), [2.0, 5.0]);
        assert_eq!(
            ticks(Scale::Linear, [30.0, 3600.0]),
            [0.0, 1e3, 2e3, 3e3, 4e3]
        );
    }
}
