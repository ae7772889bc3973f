//! The plugin's own render sub-app, and the thread that runs it.
//!
//! The sub-app goes to the thread and comes back over channels that hold one. The game waits for it
//! before extracting, so it is never more than a frame ahead, however slow the render thread is.

use std::{
    panic::resume_unwind,
    sync::Arc,
    thread::{self, JoinHandle},
};

use bevy_app::{App, AppLabel, SubApp};
use bevy_ecs::{
    prelude::*,
    schedule::{ScheduleLabel, SingleThreadedExecutor},
};
use crossbeam_channel::{Receiver, Sender};
use device_group_vulkan::{Result, exchange::Exchange, gpu::Gpu, group::Instance};

use super::{
    Measurements,
    backend::{self, Backend},
    extract,
    paint::{self, Painters},
    present::Canvases,
    report::{self, Outbox},
};
use crate::{
    DeviceGroupApp, DeviceGroupError, DeviceGroupRender, DeviceGroupStatus, DeviceGroupSystems,
    DeviceSelection, native::Recipes,
};

pub fn build(app: &mut App) {
    let mut render = SubApp::new();
    render.update_schedule = Some(DeviceGroupRender.intern());
    render.insert_resource(report::outbox(app.world()));
    super::install(&mut render, DeviceGroupRender);
    render.add_systems(
        DeviceGroupRender,
        paint::paint
            .pipe(report::note_failure)
            .run_if(backend::is_running)
            .in_set(DeviceGroupSystems::Record),
    );
    let presenting =
        (super::presenting(), report::send).chain().in_set(DeviceGroupSystems::Present);
    render.init_resource::<Canvases>().add_systems(DeviceGroupRender, presenting);
    render.edit_schedule(DeviceGroupRender, |schedule| {
        schedule.set_executor(SingleThreadedExecutor::new());
    });
    let mut readers = None;
    render.set_extract(move |main, render| {
        replace_lost_device(main, render);
        render.resource_mut::<extract::Frame>().extract(main, &mut readers);
        if let Some(mut painters) = render.get_resource_mut::<Painters>() {
            painters.extract(main);
        }
    });
    app.insert_sub_app(DeviceGroupApp, render);
}

pub fn start(app: &mut App, selection: DeviceSelection) -> Result<()> {
    let apps = app.sub_apps_mut();
    let render = apps
        .sub_apps
        .get_mut(&DeviceGroupApp.intern())
        .ok_or(DeviceGroupError::Setup("DeviceGroupApp was removed from the app"))?;
    let instance = Instance::new(selection)?;
    if selection == DeviceSelection::Auto {
        instance.suggest_linking();
    }
    open_device(apps.main.world_mut(), render.world_mut(), selection, &instance)
}

fn open_device(
    main: &mut World,
    render: &mut World,
    selection: DeviceSelection,
    instance: &Arc<Instance>,
) -> Result<()> {
    let gpu = Gpu::plain(instance.select(selection)?)?;
    let exchange = Arc::new(Exchange::new(&gpu)?.into());
    let backend = Backend::new(gpu, exchange, selection)?;
    render.insert_resource(Painters::new(&backend, &main.get_resource_or_init::<Recipes>())?);
    backend.describe(&mut main.get_resource_or_init::<DeviceGroupStatus>());
    render.insert_resource(backend);
    Ok(())
}

fn replace_lost_device(main: &mut World, render: &mut World) {
    let lost = render
        .get_resource::<Backend>()
        .filter(|backend| backend.failure.as_ref().is_some_and(DeviceGroupError::is_device_lost));
    let Some((selection, instance)) =
        lost.map(|backend| (backend.selection, backend.gpu.group.instance.clone()))
    else {
        return;
    };
    render.remove_resource::<Painters>();
    render.remove_resource::<Backend>();
    render.resource_mut::<Measurements>().forget_device();
    if let Err(error) = open_device(main, render, selection, &instance) {
        render.resource_mut::<Outbox>().report.failure = Some(error);
    }
}

/// Stands in the app where the sub-app was, and trades it with the thread once a frame.
#[derive(AppLabel, Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct HandOver;

#[derive(Resource)]
struct RenderThread {
    to_thread: Option<Sender<SubApp>>,
    from_thread: Receiver<SubApp>,
    thread: Option<JoinHandle<()>>,
}

pub fn move_to_thread(app: &mut App) {
    let Some(mut render) = app.remove_sub_app(DeviceGroupApp) else { return };
    render.cleanup();
    let (to_thread, frames) = crossbeam_channel::bounded::<SubApp>(1);
    let (finished, from_thread) = crossbeam_channel::bounded(1);
    let _ = finished.send(render);
    let run = move || {
        for mut render in frames {
            render.update();
            let _ = finished.send(render);
        }
    };
    let Ok(thread) = thread::Builder::new().name("device group render".into()).spawn(run) else {
        return report::fail_outside_a_frame(
            app.world_mut(),
            DeviceGroupError::Unsupported("the render thread could not be started"),
        );
    };
    // In the main world, so that it is dropped before winit closes the display.
    app.insert_resource(RenderThread {
        to_thread: Some(to_thread),
        from_thread,
        thread: Some(thread),
    });
    let mut hand_over = SubApp::new();
    hand_over.set_extract(|main, _| {
        main.try_resource_scope(|main, mut thread: Mut<RenderThread>| thread.trade(main));
    });
    app.insert_sub_app(HandOver, hand_over);
}

impl RenderThread {
    fn trade(&mut self, main: &mut World) {
        match (self.from_thread.recv(), &self.to_thread) {
            (Ok(mut render), Some(to_thread)) => {
                render.extract(main);
                let _ = to_thread.send(render);
            }
            _ => self.join(),
        }
    }

    /// Ends the thread. If it panicked, the panic goes on here.
    fn join(&mut self) {
        self.to_thread = None;
        if let Some(Err(panic)) = self.thread.take().map(JoinHandle::join)
            && !thread::panicking()
        {
            resume_unwind(panic);
        }
    }
}

impl Drop for RenderThread {
    fn drop(&mut self) {
        self.join();
    }
}
