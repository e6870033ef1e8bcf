//! The few shapes that the memory map and the bench's chart are made of.

pub const INK: &str = "#22223b";
pub const PALETTE: [&str; 5] = ["#1b998b", "#3d6fd1", "#d1495b", "#8e5cc4", "#ed7d31"];

pub fn document(width: u64, height: u64, body: &str) -> String {
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"{INK}\">\n{}{body}</svg>\n",
        rect(0, 0, width, height, "#ffffff")
    )
}

pub fn rect(x: u64, y: u64, width: u64, height: u64, colour: &str) -> String {
    format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" fill=\"{colour}\"/>\n")
}

/// `anchor` is `start`, `middle` or `end`.
pub fn text(x: u64, y: u64, anchor: &str, text: &str) -> String {
    let text =
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    // XML has no way to write these.
    let text =
        text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}");
    format!("<text x=\"{x}\" y=\"{y}\" text-anchor=\"{anchor}\">{text}</text>\n")
}
