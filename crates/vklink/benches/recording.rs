//! The time to record 10,000 draw calls through `virtual:1`, over that on the driver directly.

#![allow(clippy::undocumented_unsafe_blocks, reason = "one run of valid Vulkan calls")]

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../tests/client/client.rs"]
mod client;

use std::time::Instant;

use ash::vk;
use client::{Client, WIDTH, columns};

const DRAWS: u32 = 10_000;
const ROUNDS: usize = 201;

fn main() {
    let direct =
        Client::on(unsafe { ash::Entry::load() }.expect("a Vulkan loader is installed"), None);
    let linked = Client::with(|config| *config = vklink::Config::new(vklink::Devices::Virtual(1)));
    let timers = [&direct, &linked].map(|client| {
        let (view, pipeline) = (client.target().1, client.white_pipeline());
        move || unsafe {
            let start = Instant::now();
            let commands = client.record(|commands| {
                client.begin_rendering(commands, view, 1, &[]);
                client.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, pipeline);
                client.cmd_set_scissor(commands, 0, &[columns(0, WIDTH)]);
                client.cmd_set_viewport(
                    commands,
                    0,
                    &[vk::Viewport { width: 4.0, height: 1.0, ..Default::default() }],
                );
                (0..DRAWS).for_each(|instance| client.cmd_draw(commands, 3, 1, 0, instance));
                client.cmd_end_rendering(commands);
            });
            let seconds = start.elapsed().as_secs_f64();
            client.free_command_buffers(client.pool, &[commands]);
            seconds
        }
    });
    let mut ratios: Vec<f64> = (0..ROUNDS).map(|_| timers[1]() / timers[0]()).collect();
    ratios.sort_by(f64::total_cmp);
    println!(
        "ratio={:.3} low={:.3} high={:.3}",
        ratios[ROUNDS / 2],
        ratios[ROUNDS / 4],
        ratios[ROUNDS * 3 / 4]
    );
}
