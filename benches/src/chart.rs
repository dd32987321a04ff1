//! Bar and line charts as SVG. Each has a background of its own, so it reads on any page.

use crate::document::{figure, whole};

const WIDTH: f64 = 760.0;
/// The first is ebbpool's. They stay distinct under the common kinds of colour blindness.
const COLOURS: [&str; 6] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
];
const MUTED: &str = "#8c959f";
const STYLE: &str = "text{font:13px sans-serif;fill:#1f2328}.title{font-weight:bold}\
    .page{fill:#fff}.grid{stroke:#8c959f;stroke-opacity:.3}\
    @media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}}";

/// One group of horizontal bars, with a scale of its own.
#[derive(Debug)]
pub struct Panel {
    /// Stands above the bars.
    pub title: String,
    /// Each bar's label and length. Those whose label starts with `ebbpool` are coloured.
    pub bars: Vec<(String, f64)>,
}

/// Draws panels of bars, two abreast. `title` should give the unit.
pub fn bars(title: &str, panels: &[Panel]) -> String {
    const ROW: f64 = 21.0;
    const LABEL: f64 = 190.0;
    const VALUE: f64 = 60.0;
    let panel_width = WIDTH / panels.len().clamp(1, 2) as f64;
    let mut svg = Svg::default();
    let mut top = 56.0;
    for pair in panels.chunks(2) {
        for (column, panel) in pair.iter().enumerate() {
            let left = column as f64 * panel_width + LABEL;
            let longest = panel.bars.iter().map(|bar| bar.1).fold(1e-9, f64::max);
            svg.text(left, top, r#"class="title""#, &panel.title);
            for (row, (label, value)) in panel.bars.iter().enumerate() {
                let y = top + (row + 1) as f64 * ROW;
                let length = value / longest * (panel_width - LABEL - VALUE);
                let ours = label.starts_with("ebbpool");
                let colour = if ours { COLOURS[0] } else { MUTED };
                svg.text(left - 8.0, y, r#"text-anchor="end""#, label);
                svg.block(left, y - 12.0, length.max(1.0), 15.0, colour);
                svg.text(left + length + 6.0, y, "", &figure(*value));
            }
        }
        let rows = pair.iter().map(|panel| panel.bars.len()).max();
        top += (rows.unwrap_or(0) + 2) as f64 * ROW;
    }
    svg.finish(title, top - ROW)
}

/// One line of a line chart.
#[derive(Debug)]
pub struct Series {
    /// Its entry in the legend.
    pub name: String,
    /// Its `(x, y)` points, from left to right.
    pub points: Vec<(f64, f64)>,
}

/// Draws lines on axes that start at zero, with a legend below them.
/// The first takes ebbpool's colour.
pub fn lines(title: &str, x_label: &str, y_label: &str, series: &[Series]) -> String {
    let (left, right, top, bottom) = (84.0, WIDTH - 44.0, 48.0, 300.0);
    let points = || series.iter().flat_map(|line| &line.points);
    let x = Scale::fit(points().map(|point| point.0), left, right);
    let y = Scale::fit(points().map(|point| point.1), bottom, top);
    let middle = r#"text-anchor="middle""#;
    let mut svg = Svg::default();
    for &tick in &x.ticks {
        let at = x.place(tick);
        svg.grid((at, top), (at, bottom));
        svg.text(at, bottom + 18.0, middle, &tick_label(tick));
    }
    for &tick in &y.ticks {
        let at = y.place(tick);
        svg.grid((left, at), (right, at));
        let end = r#"text-anchor="end""#;
        svg.text(left - 8.0, at + 4.0, end, &tick_label(tick));
    }
    svg.text((left + right) / 2.0, bottom + 38.0, middle, x_label);
    let upright = format!(r#"{middle} transform="rotate(-90)""#);
    svg.text(-(top + bottom) / 2.0, 22.0, &upright, y_label);

    let mut legend = bottom + 44.0;
    for (index, line) in series.iter().enumerate() {
        let colour = COLOURS[index % COLOURS.len()];
        let placed = line.points.iter().map(|p| (x.place(p.0), y.place(p.1)));
        svg.line(&placed.collect::<Vec<_>>(), colour);
        if index % 2 == 0 {
            legend += 20.0;
        }
        let at = left + (index % 2) as f64 * (right - left) / 2.0;
        svg.block(at, legend - 7.0, 18.0, 4.0, colour);
        svg.text(at + 26.0, legend, "", &line.name);
    }
    svg.finish(title, legend + 16.0)
}

/// Maps an axis's values onto the page.
struct Scale {
    ticks: Vec<f64>,
    from: f64,
    to: f64,
}

impl Scale {
    fn fit(values: impl Iterator<Item = f64>, from: f64, to: f64) -> Self {
        let high = values.fold(1e-9, f64::max);
        let decade = 10_f64.powf((high / 8.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * decade);
        let step = steps.find(|step| high / step <= 8.0);
        let step = step.unwrap_or(10.0 * decade);
        let last = (high / step).ceil() as u32;
        let ticks = (0..=last).map(|tick| f64::from(tick) * step).collect();
        Self { ticks, from, to }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + value / self.ticks[self.ticks.len() - 1] * (self.to - self.from)
    }
}

fn tick_label(tick: f64) -> String {
    if tick >= 1000.0 {
        whole(tick)
    } else {
        ((tick * 1e9).round() / 1e9).to_string()
    }
}

/// The elements drawn so far.
#[derive(Default)]
struct Svg(Vec<String>);

impl Svg {
    fn text(&mut self, x: f64, y: f64, attributes: &str, text: &str) {
        let text = escape(text);
        self.0.push(format!(
            r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{text}</text>"#
        ));
    }

    fn block(&mut self, x: f64, y: f64, width: f64, height: f64, colour: &str) {
        self.0.push(format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height}" fill="{colour}"/>"#
        ));
    }

    fn grid(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) {
        self.0.push(format!(
            r#"<path class="grid" d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}"/>"#
        ));
    }

    /// A line through `points`, which are marked if there are few.
    fn line(&mut self, points: &[(f64, f64)], colour: &str) {
        let path = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}"));
        let path = path.collect::<Vec<_>>().join(" ");
        self.0.push(format!(
            r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2.5"/>"#
        ));
        if points.len() <= 20 {
            self.0.extend(points.iter().map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#)
            }));
        }
    }

    fn finish(mut self, title: &str, height: f64) -> String {
        self.text(16.0, 26.0, r#"class="title""#, title);
        let (title, elements) = (escape(title), self.0.join("\n"));
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img">
<title>{title}</title>
<style>{STYLE}</style>
<rect class="page" width="100%" height="100%" rx="6"/>
{elements}
</svg>
"#
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scales_cover_their_values() {
        let linear = Scale::fit([3.0, 1030.0].into_iter(), 0.0, 120.0);
        assert_eq!(linear.ticks.last(), Some(&1200.0));
        assert_eq!(linear.place(600.0), 60.0);
    }

    #[test]
    fn labels_are_escaped_and_zero_is_drawable() {
        let panel = Panel {
            title: String::new(),
            bars: vec![("Mutex<Vec>".to_owned(), 0.0)],
        };
        let svg = bars("", &[panel]);
        assert!(svg.contains("Mutex&lt;Vec>") && !svg.contains("NaN"));
    }
}
