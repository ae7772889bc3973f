//! The panel: what is in use, a load bar per device, and a graph of frame times.

use std::{collections::VecDeque, fmt::Write};

use bevy_color::Color;
use bevy_diagnostic::{Diagnostic, DiagnosticsStore};
use bevy_ecs::prelude::*;
use bevy_platform::time::Instant;
use bevy_text::{FontSize, TextColor, TextFont};
use bevy_ui::{
    AlignItems, BackgroundColor, Display, FlexDirection, GlobalZIndex, Node, PositionType, UiRect,
    percent, px, widget::Text,
};

use super::{DeviceGroupOverlay, device_colour};
use crate::{DeviceGroupStatus, MAX_DEVICES, Strategy, diagnostics};

const GRAPH_FRAMES: usize = 48;

#[derive(Component, Clone, Copy)]
pub enum Part {
    Panel,
    Summary,
    Device(usize),
    GpuTime(usize),
    Load(usize),
    /// A bar of the graph, this many frames old.
    Frame(usize),
    Advice,
    Hints,
}

pub fn spawn(mut commands: Commands) {
    let text = |part, colour| {
        (
            part,
            Text::default(),
            TextFont { font_size: FontSize::Px(10.0), ..TextFont::default() },
            TextColor(colour),
        )
    };
    let trough = BackgroundColor(Color::srgba(1.0, 1.0, 1.0, 0.04));
    let panel = Node {
        // It stays so in an app without the main plugin.
        display: Display::None,
        position_type: PositionType::Absolute,
        right: px(6),
        top: px(6),
        width: px(190),
        flex_direction: FlexDirection::Column,
        row_gap: px(3),
        padding: UiRect::all(px(5)),
        ..Node::default()
    };
    commands
        .spawn((
            Part::Panel,
            panel,
            BackgroundColor(Color::srgba(0.01, 0.01, 0.03, 0.85)),
            GlobalZIndex(i32::MAX),
        ))
        .with_children(|panel| {
            panel.spawn(text(Part::Summary, Color::WHITE));
            for device in 0..MAX_DEVICES {
                let bar =
                    (Part::Load(device), Node::default(), BackgroundColor(device_colour(device)));
                panel.spawn((
                    Part::Device(device),
                    Node { align_items: AlignItems::Center, column_gap: px(4), ..Node::default() },
                    children![
                        text(Part::GpuTime(device), device_colour(device)),
                        (
                            Node { flex_grow: 1.0, height: px(7), ..Node::default() },
                            trough,
                            children![bar]
                        )
                    ],
                ));
            }
            panel
                .spawn((
                    Node { height: px(22), align_items: AlignItems::End, ..Node::default() },
                    trough,
                ))
                .with_children(|graph| {
                    for age in (0..GRAPH_FRAMES).rev() {
                        graph.spawn((
                            Part::Frame(age),
                            Node { flex_grow: 1.0, ..Node::default() },
                            BackgroundColor(Color::srgb(0.55, 0.8, 0.55)),
                        ));
                    }
                });
            panel.spawn(text(Part::Advice, Color::srgb(0.95, 0.8, 0.45)));
            panel.spawn(text(Part::Hints, Color::srgb(0.7, 0.7, 0.75)));
        });
}

#[derive(Default)]
pub struct FrameTimes {
    last: Option<Instant>,
    /// In milliseconds, the newest first.
    recent: VecDeque<f32>,
}

impl FrameTimes {
    /// Notes a frame, and gives the mean of the last few.
    fn tick(&mut self) -> f32 {
        if let Some(last) = self.last.replace(Instant::now()) {
            self.recent.push_front(last.elapsed().as_secs_f32() * 1e3);
            self.recent.truncate(GRAPH_FRAMES);
        }
        self.recent.iter().take(12).sum::<f32>() / self.recent.len().clamp(1, 12) as f32
    }
}

pub fn update(
    overlay: Res<DeviceGroupOverlay>,
    status: Res<DeviceGroupStatus>,
    store: Res<DiagnosticsStore>,
    mut parts: Query<(&Part, &mut Node, Option<&mut Text>)>,
    mut times: Local<FrameTimes>,
) {
    let frame = times.tick().max(f32::EPSILON);
    let window = status.windows.first();
    let turns = window
        .filter(|window| window.strategy == Strategy::Alternate)
        .map_or(1, |window| window.active.len());
    let gpu_time = |device: usize| {
        let draws = window.is_some_and(|window| {
            window.active.contains(device)
                && (window.strategy != Strategy::Single || device == window.active.lowest())
        });
        store
            .get(&diagnostics::GPU_TIME[device])
            .and_then(Diagnostic::smoothed)
            .filter(|_| draws)
            .unwrap_or(0.0) as f32
    };
    let shown = |shown| if shown { Display::Flex } else { Display::None };
    for (&part, mut node, text) in &mut parts {
        let (mut changed, mut words) = (node.clone(), String::new());
        match part {
            Part::Panel => changed.display = shown(overlay.visible),
            _ if !overlay.visible => continue,
            Part::Summary => words = summary(&status, frame),
            Part::Device(device) => changed.display = shown(device < status.devices.len()),
            Part::GpuTime(device) => words = format!("GPU {device} {:5.1} ms", gpu_time(device)),
            Part::Load(device) => {
                changed.width =
                    percent((100.0 * gpu_time(device) / (frame * turns as f32)).min(100.0))
            }
            // The mean stands at half height.
            Part::Frame(age) => {
                changed.height = percent(
                    times.recent.get(age).map_or(0.0, |time| (50.0 * time / frame).min(100.0)),
                )
            }
            Part::Advice => {
                (changed.display, words) =
                    (shown(!status.advice.is_empty()), status.advice.join("\n"))
            }
            Part::Hints => words.clone_from(&overlay.hints),
        }
        node.set_if_neq(changed);
        text.into_iter().for_each(|mut text| _ = text.set_if_neq(Text(std::mem::take(&mut words))));
    }
}

fn summary(status: &DeviceGroupStatus, frame: f32) -> String {
    let mut text = format!("{:.1} fps  {frame:.1} ms", 1e3 / frame);
    if let Some(why) = &status.inactive {
        _ = write!(text, "\nstock Bevy: {why}");
    }
    for window in &status.windows {
        let mode = window.mode.map_or("not presented".to_owned(), |mode| mode.to_string());
        _ = write!(text, "\n{} {mode} {}", window.strategy, window.present_mask);
        window.reasons.iter().for_each(|reason| _ = write!(text, "\n! {reason}"));
    }
    if let Some(choice) = status.auto_choice {
        _ = write!(text, "\nauto: {choice}");
    }
    text
}
