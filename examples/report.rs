//! Prints the machine's GPUs, monitors and device groups, or the groups that the `DEVICE_GROUP_*` variables select.

use std::process::ExitCode;

use bevy_device_group::{DeviceSelection, GroupInfo, monitors, survey};

fn main() -> ExitCode {
    // Where there is no driver, the survey says so.
    for (number, gpu) in vklink::gpus().unwrap_or_default().iter().enumerate() {
        println!("GPU {number}: {gpu}");
    }
    let print_monitors = |all: Vec<_>| all.iter().for_each(|monitor| println!("monitor {monitor}"));
    match monitors().map(print_monitors).and(DeviceSelection::Auto.with_env()).and_then(survey) {
        Ok(groups) => {
            groups.iter().enumerate().for_each(|(number, group)| print(number, group));
            if groups.iter().all(|group| group.devices.len() == 1) {
                println!(
                    "No group has several devices. DEVICE_GROUP_DEVICES=linked joins GPUs, and virtual:2 doubles one."
                );
            }
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn print(number: usize, group: &GroupInfo) {
    println!(
        "group {number}: devices={} source={}{}",
        group.devices.len(),
        group.source,
        if group.software { " (software driver)" } else { "" }
    );
    println!("  present modes: {}", group.capabilities.modes);
    for (device, (name, mask)) in
        group.devices.iter().zip(group.capabilities.present_masks).enumerate()
    {
        println!("  device {device}: {name}, present mask {mask}");
    }
    group.notes.iter().for_each(|note| println!("  note: {note}"));
    for peer in &group.peers {
        println!(
            "  peer features of heap {}, device {} on device {}'s memory: {:?}",
            peer.heap, peer.local, peer.remote, peer.features
        );
    }
}
