//! A child's verdict on the pictures of each of its routes.

use std::fs;

use crate::{
    compare::{self, wrong_pixels},
    findings::{Finding, Route, Task},
    routes::RoutePlan,
};

/// What a route drew of the scene at rest, and what its window showed.
#[derive(Default)]
pub struct Pictures {
    /// A frame by each device.
    pub drawn: Vec<Vec<u8>>,
    /// A frame of the moving scene, which was taken before those.
    pub drawn_earlier: Option<Vec<u8>>,
    /// Of several frames in a row. Empty if the window could not be read.
    pub shown: Vec<Vec<u8>>,
    /// The window while the scene moved.
    pub shown_earlier: Option<Vec<u8>>,
}

impl Pictures {
    fn wrong_in_frame(&self, right: &[Vec<u8>]) -> usize {
        worst(&self.drawn, self.drawn_earlier.as_deref(), right).unwrap_or(0)
    }

    fn wrong_on_screen(&self, right: &[Vec<u8>]) -> Option<usize> {
        worst(&self.shown, self.shown_earlier.as_deref(), right)
    }
}

/// The most wrong pixels in any of the pictures. A window or a read-back that gets nothing new still holds
/// the last route's right picture, so all are wrong if that is there while the scene moves.
fn worst(pictures: &[Vec<u8>], moving: Option<&[u8]>, right: &[Vec<u8>]) -> Option<usize> {
    let is_stuck = moving.is_some_and(|it| wrong_pixels(it, right) == 0);
    let wrong = |it: &Vec<u8>| if is_stuck { it.len() / 4 } else { wrong_pixels(it, right) };
    pictures.iter().map(wrong).max()
}

/// Saves stock Bevy's picture, and its GPU's name, for the groups to be judged by.
pub fn calibrate(task: &Task, pictures: &Pictures, gpu: String, load: u32) -> Finding {
    let (path, picture) = (&task.reference, &pictures.drawn[0]);
    match fs::write(path, picture).and_then(|()| fs::write(path.with_extension("gpu"), &gpu)) {
        Err(error) => Finding::Failure(format!("its picture cannot be saved: {error}")),
        _ if compare::is_blank(picture) => Finding::Failure("its picture is blank".into()),
        _ => {
            let reads_screen = pictures.wrong_on_screen(&pictures.drawn) == Some(0);
            Finding::Calibrated { gpu, load, reads_screen }
        }
    }
}

#[derive(Default)]
pub struct Judge {
    /// What each device has drawn alone, if that was right.
    alone: Vec<Vec<u8>>,
}

impl Judge {
    pub fn route(&mut self, task: &Task, plan: &RoutePlan, pictures: &Pictures) -> Route {
        let mut route = Route {
            name: plan.name(),
            setting: plan.setting(),
            differing: pictures.wrong_in_frame(&self.alone),
            only_rounds_differently: false,
            differing_on_screen: pictures.wrong_on_screen(&self.alone),
        };
        if let Some((_, name)) = &plan.alone {
            let reference = [fs::read(&task.reference).unwrap_or_default()];
            let stock_gpu = fs::read_to_string(task.reference.with_extension("gpu"));
            let is_near =
                |picture: &Vec<u8>| compare::is_near_on_another_model(picture, &reference);
            route.differing = pictures.wrong_in_frame(&reference);
            route.only_rounds_differently = !stock_gpu.is_ok_and(|it| name.contains(&it))
                && pictures.drawn.iter().all(is_near)
                && pictures.wrong_in_frame(&pictures.drawn) == 0;
            route.differing_on_screen = pictures.wrong_on_screen(&pictures.drawn);
            let is_right = route.differing == 0 || route.only_rounds_differently;
            self.alone.extend(pictures.drawn.first().filter(|_| is_right).cloned());
        }
        route
    }
}
