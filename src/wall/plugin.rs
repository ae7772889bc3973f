//! The wall's systems, and where in a frame they run.

use bevy_app::{App, First, Last, MainScheduleOrder, PostUpdate};
use bevy_ecs::{
    prelude::*,
    schedule::{ScheduleLabel, SingleThreadedExecutor},
};
use bevy_render::RenderApp;

use super::{bloom, cave, draw, input, targets, windows};

/// Each is a schedule of its own, so that it comes before or after every system of its neighbour, whoever's that is.
#[derive(ScheduleLabel, Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum WallSchedule {
    BeforeFirst,
    BeforePostUpdate,
    AfterLast,
}

pub fn build(app: &mut App) {
    use WallSchedule::*;
    let Some(render) = app.get_sub_app_mut(RenderApp) else { return };
    draw::add_systems(render);
    bloom::add_systems(render);
    cave::add_render_systems(render);
    let mut order = app.world_mut().get_resource_or_init::<MainScheduleOrder>();
    order.insert_before(First, BeforeFirst);
    order.insert_before(PostUpdate, BeforePostUpdate);
    order.insert_after(Last, AfterLast);
    for label in [BeforeFirst, BeforePostUpdate, AfterLast] {
        app.edit_schedule(label, |schedule| {
            _ = schedule.set_executor(SingleThreadedExecutor::new())
        });
    }
    let has_walls = |walls: Res<windows::Walls>| !walls.all.is_empty();
    let for_game = (targets::point_at_windows, input::systems(), cave::arrange_for_game);
    let for_renderer = (targets::capture, targets::keep_lod_origin, targets::point_at_pictures);
    let views = cave::arrange_for_renderer.run_if(has_walls.or_else(cave::exist));
    app.init_resource::<windows::Walls>()
        .init_resource::<targets::GamesTargets>()
        .init_resource::<cave::Caves>()
        .add_systems(BeforeFirst, for_game.chain().run_if(has_walls))
        .add_systems(BeforePostUpdate, (windows::update, views).chain())
        .add_systems(AfterLast, for_renderer.chain().run_if(has_walls));
}
