//! The line that `--time-after` prints, and `scripts/bench` reads.

pub fn print(frame: std::time::Duration) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    println!("frame_ms={:.3} peak_kb={}", frame.as_secs_f64() * 1e3, peak.unwrap_or("0"));
}

/// The time for which the process's threads have run, on Linux.
#[allow(dead_code, reason = "`rig` has no use for it")]
pub fn process_time() -> std::time::Duration {
    let threads = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let nanoseconds = threads.filter_map(|thread| {
        std::fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    });
    std::time::Duration::from_nanos(nanoseconds.sum())
}
