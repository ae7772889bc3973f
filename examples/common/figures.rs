//! The line that `--time-after` prints, and `scripts/bench` reads.

pub fn print(frame: std::time::Duration) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    println!("frame_ms={:.3} peak_kb={}", frame.as_secs_f64() * 1e3, peak.unwrap_or("0"));
}
