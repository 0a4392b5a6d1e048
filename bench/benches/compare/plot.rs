//! Pairs of bars, as SVG.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const COLOURS: [RGBColor; 2] = [RGBColor(0x1F, 0x6F, 0xB2), RGBColor(0xA0, 0xA0, 0xA0)];

/// Each pair is ours and then the peer's, as a label and transfers a second.
pub fn draw(path: &Path, pairs: &[[(&str, f64); 2]]) -> Result<(), Box<dyn Error>> {
    let area = SVGBackend::new(path, (820, 70 + 70 * pairs.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let most = pairs.iter().flatten().map(|&(_, rate)| rate).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .margin_left(270)
        .x_label_area_size(45)
        .build_cartesian_2d(0.0..most * 1.12, 3.0 * pairs.len() as f64..0.0)?;
    let font = || TextStyle::from(("sans-serif", 17));
    let mut mesh = chart.configure_mesh();
    mesh.disable_mesh().label_style(font()).x_labels(6).x_label_formatter(&|rate| format!("{rate:.0}"));
    mesh.x_desc("durable transfers a second").draw()?;
    for (number, pair) in pairs.iter().enumerate() {
        for (side, &(label, rate)) in pair.iter().enumerate() {
            let top = (3 * number + side) as f64 + 0.4;
            chart.draw_series([Rectangle::new([(0.0, top), (rate, top + 0.9)], COLOURS[side].filled())])?;
            let [(start, middle), (end, _)] = [0.0, rate].map(|x| chart.backend_coord(&(x, top + 0.45)));
            area.draw_text(label, &font().pos(Pos::new(HPos::Right, VPos::Center)), (start - 8, middle))?;
            area.draw_text(&format!("{rate:.0}"), &font().pos(Pos::new(HPos::Left, VPos::Center)), (end + 6, middle))?;
        }
    }
    Ok(area.present()?)
}
