//! The chart of speed-up against frame time and GPU count.

use std::fmt::Write;

pub const FRAME_MS: [f64; 4] = [4.2, 8.3, 16.7, 33.3];
pub const GPUS: [u32; 3] = [2, 4, 8];
const COLOURS: [&str; 3] = ["#1c7ed6", "#2f9e44", "#e8590c"];

/// `points` has, per frame time and GPU count, the speed-ups of split and of alternate.
pub fn draw(points: &[[[f64; 2]; 3]]) -> String {
    let (x, y) = (|at: usize| 70 + 150 * at, |gain: f64| 300.0 - 32.0 * gain);
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' width='600' height='345' font-family='sans-serif' font-size='13'>
<rect width='100%' height='100%' fill='white'/>
<text x='8' y='20'>Times one GPU, modelled: canyon at 3840x2160. Split is solid, alternate is dashed.</text>
<text x='295' y='338' text-anchor='middle'>one GPU's frame</text>\n",
    );
    let mut add = |element: String| writeln!(svg, "{element}").unwrap();
    for gain in (0..=8).map(f64::from) {
        add(format!(
            "<path d='M50 {0}H535' stroke='#ddd'/><text x='30' y='{0}' dy='4'>{gain}</text>",
            y(gain)
        ));
    }
    for (at, ms) in FRAME_MS.iter().enumerate() {
        add(format!("<text x='{}' y='319' text-anchor='middle'>{ms} ms</text>", x(at)));
    }
    for (count, (gpus, colour)) in GPUS.iter().zip(COLOURS).enumerate() {
        for (strategy, dashes) in ["none", "6 4"].into_iter().enumerate() {
            let corner = |(at, it): (usize, &[[f64; 2]; 3])| {
                format!("{},{:.1} ", x(at), y(it[count][strategy]))
            };
            let line: String = points.iter().enumerate().map(corner).collect();
            add(format!(
                "<polyline points='{line}' fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'/>"
            ));
        }
        let end = y(points[points.len() - 1][count][0]);
        add(format!("<text x='540' y='{end:.0}' dy='4' fill='{colour}'>{gpus} GPUs</text>"));
    }
    svg + "</svg>\n"
}
