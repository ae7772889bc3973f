//! Passing what happens in the displays' windows on to the wall's.

use bevy_ecs::prelude::*;
use bevy_input::{
    keyboard::KeyboardInput,
    mouse::{MouseButtonInput, MouseWheel},
    touch::TouchInput,
};
use bevy_math::Vec2;
use bevy_window::{
    CursorEntered, CursorLeft, CursorMoved, Window, WindowCloseRequested, WindowEvent,
    WindowFocused,
};

use super::windows::Walls;

/// A message about one window.
pub trait Input: Message {
    /// The window, and the point in it if there is one, in logical pixels.
    fn place(&mut self) -> Option<(&mut Entity, Option<&mut Vec2>)>;
}

macro_rules! inputs {
    ($($message:ident $(.$point:ident)?),*) => {
        $(impl Input for $message {
            fn place(&mut self) -> Option<(&mut Entity, Option<&mut Vec2>)> {
                Some((&mut self.window, None$(.or(Some(&mut self.$point)))?))
            }
        })*

        impl Input for WindowEvent {
            fn place(&mut self) -> Option<(&mut Entity, Option<&mut Vec2>)> {
                match self {
                    $(Self::$message(message) => message.place(),)*
                    _ => None,
                }
            }
        }

        /// The systems, which must run before anything reads the frame's input.
        pub fn systems() -> impl IntoScheduleConfigs<bevy_ecs::system::ScheduleSystem, ()> {
            ($(pass_on::<$message>,)* pass_on::<WindowEvent>, follow).chain()
        }
    };
}

inputs!(
    CursorMoved.position,
    TouchInput.position,
    CursorEntered,
    CursorLeft,
    MouseButtonInput,
    MouseWheel,
    KeyboardInput,
    WindowFocused,
    WindowCloseRequested
);

fn pass_on<M: Input>(walls: Res<Walls>, windows: Query<&Window>, messages: If<MessageMutator<M>>) {
    let If(mut messages) = messages;
    for (window, point) in messages.read().filter_map(M::place) {
        let mut parts = walls.all.iter().flat_map(|wall| {
            wall.displays
                .iter()
                .zip(&wall.layout.parts)
                .map(move |(display, part)| (wall, display, part))
        });
        let Some((wall, _, part)) =
            parts.find(|it| it.1.as_ref().is_some_and(|it| it.window == *window))
        else {
            continue;
        };
        if let (Some(point), Ok([display, whole])) =
            (point, windows.get_many([*window, wall.window]))
        {
            let scale = part.rect.size().as_vec2() / display.size().max(Vec2::ONE);
            *point = (part.rect.min.as_vec2() + *point * scale) / whole.scale_factor();
        }
        *window = wall.window;
    }
}

/// Does for a wall's window what Bevy does for an open one.
fn follow(
    mut walls: ResMut<Walls>,
    mut windows: Query<&mut Window>,
    mut events: MessageReader<WindowEvent>,
) {
    for event in events.read() {
        let (entity, point, is_cursor) = match event {
            WindowEvent::CursorMoved(moved) => (moved.window, Some(moved.position), true),
            WindowEvent::CursorLeft(left) => (left.window, None, true),
            WindowEvent::TouchInput(touch) => (touch.window, Some(touch.position), false),
            _ => continue,
        };
        let wall = walls.all.iter_mut().find(|wall| wall.window == entity);
        let Some((wall, mut window)) = wall.zip(windows.get_mut(entity).ok()) else { continue };
        wall.pointer = point.map_or(wall.pointer, |point| point * window.scale_factor());
        if is_cursor {
            window.set_cursor_position(point);
        }
    }
    for wall in &walls.all {
        let displays = wall.displays.iter().flatten().map(|display| display.window);
        let is_focused =
            displays.filter_map(|it| windows.get(it).ok()).any(|window| window.focused);
        if let Ok(window) = windows.get_mut(wall.window) {
            window.map_unchanged(|it| &mut it.focused).set_if_neq(is_focused);
        }
    }
}
