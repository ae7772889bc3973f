//! Cutting a submission into steps, each with the images that it reads and writes.

use std::collections::HashSet;

use ash::vk;
use bevy_math::{URect, UVec2};

use super::{
    command::{BeginPass, Command, Meaning, Texels},
    known_passes::{self, SplitSafePasses},
    resources::{PlaneId, Resources, View},
};
use crate::plan::{layout::overlap, strategy::Effects};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Runs {
    /// It keeps the devices' state alike: a barrier, an upload, a write to a buffer.
    #[default]
    Everywhere,
    /// It writes what exists once: a query, or memory that the host reads.
    OnFirstDevice,
    /// It writes only images.
    WhereNeeded,
}

#[derive(Debug, Clone, Copy)]
pub struct Read {
    pub plane: PlaneId,
    /// A device needs only the pixels that it draws itself.
    pub own_pixels: bool,
}

#[derive(Debug, Default)]
pub struct Pass {
    pub size: UVec2,
    /// The rectangles to which its draws are confined.
    pub clips: Vec<URect>,
    /// It keeps to the target's division even where a later pass wants the whole picture.
    pub follows_target: bool,
}

/// A render pass, or one command outside of one.
#[derive(Default)]
pub struct Step<'a> {
    pub commands: &'a [Command],
    pub label: &'a str,
    pub runs: Runs,
    pub pass: Option<Pass>,
    /// Includes what it writes only in part.
    pub reads: Vec<Read>,
    pub writes: Vec<PlaneId>,
}

pub struct Reader<'a> {
    pub resources: &'a mut Resources,
    pub safe: &'a SplitSafePasses,
    pub effects: &'a mut Effects,
    pub frame: u64,
    pub submission: u64,
}

impl Reader<'_> {
    /// Adds the steps of one command buffer.
    pub fn read<'c>(&mut self, mut rest: &'c [Command], steps: &mut Vec<Step<'c>>) {
        let (mut labels, mut sets) = (Vec::<&str>::new(), Vec::new());
        while let Some(command) = rest.first() {
            let mut step = Step { commands: &rest[..1], ..Step::default() };
            match &command.meaning {
                Meaning::Label(label) => labels.push(label),
                Meaning::EndLabel => drop(labels.pop()),
                Meaning::Barrier(barrier) => {
                    barrier.buffers.iter().for_each(|buffer| self.note_access(buffer))
                }
                Meaning::BindSet(index, set) => {
                    sets.resize(sets.len().max(*index as usize + 1), vk::DescriptorSet::null());
                    sets[*index as usize] = *set;
                }
                Meaning::BeginPass(begin) => {
                    let length = rest
                        .iter()
                        .position(|command| matches!(command.meaning, Meaning::EndPass))
                        .map_or(rest.len(), |end| end + 1);
                    (step.commands, step.label) =
                        (&rest[..length], labels.last().copied().unwrap_or_default());
                    self.render_pass(&mut step, begin);
                }
                Meaning::Dispatch => {
                    // wgpu gives each pass a command buffer, so the outermost label is the pass's.
                    (step.label, step.runs) =
                        (labels.first().copied().unwrap_or_default(), Runs::WhereNeeded);
                    self.bindings(&mut step, sets.iter().copied().collect());
                }
                Meaning::Query => step.runs = Runs::OnFirstDevice,
                Meaning::Download(buffer, source) => {
                    if self.resources.read_backs.contains(buffer) {
                        step.runs = Runs::OnFirstDevice;
                    }
                    source.iter().for_each(|texels| self.copy(&mut step, texels, false));
                }
                Meaning::CopyImage(sides) => {
                    step.runs = Runs::WhereNeeded;
                    self.copy(&mut step, &sides[0], false);
                    self.copy(&mut step, &sides[1], true);
                }
                _ => {}
            }
            self.follow_pictures(&step);
            rest = &rest[step.commands.len()..];
            steps.push(step);
        }
    }

    fn note_access(&mut self, barrier: &vk::BufferMemoryBarrier) {
        match barrier.dst_access_mask.contains(vk::AccessFlags::SHADER_WRITE) {
            true => self.resources.writable.insert(barrier.buffer),
            false => self.resources.writable.remove(&barrier.buffer),
        };
    }

    fn render_pass(&self, step: &mut Step, begin: &BeginPass) {
        let follows_target =
            known_passes::shades_scene(step.label) || self.safe.reads_own_pixel(step.label);
        let mut pass = Pass { size: begin.size, clips: Vec::new(), follows_target };
        let (mut viewport, mut scissor, mut sets) =
            (URect::default(), URect::default(), HashSet::new());
        step.runs = Runs::WhereNeeded;
        for command in step.commands {
            match command.meaning {
                Meaning::Viewport(rect) => viewport = rect,
                Meaning::Scissor(rect) => scissor = rect,
                Meaning::BindSet(_, set) => drop(sets.insert(set)),
                Meaning::Draw => pass.clips.extend(
                    overlap(viewport, scissor).filter(|clip| pass.clips.last() != Some(clip)),
                ),
                Meaning::Query => step.runs = Runs::Everywhere,
                _ => {}
            }
        }
        step.pass = Some(pass);
        let resources = &*self.resources;
        for (view, attachment) in resources.framebuffers[&begin.framebuffer]
            .iter()
            .zip(&resources.render_passes[&begin.render_pass])
        {
            for plane in view.planes() {
                let is_slice = resources.image(plane).extent(plane.mip).z > 1;
                step.reads.extend(
                    (attachment.loads || is_slice).then_some(Read { plane, own_pixels: true }),
                );
                step.writes.extend((!attachment.read_only).then_some(plane));
            }
        }
        self.bindings(step, sets);
    }

    fn bindings(&self, step: &mut Step, sets: HashSet<vk::DescriptorSet>) {
        let resources = &*self.resources;
        let (own_pixel, own_depth) =
            (self.safe.reads_own_pixel(step.label), known_passes::reads_own_depth(step.label));
        let varies =
            |view: &&View| resources.images.get(&view.image).is_some_and(|image| image.varies);
        for set in sets.iter().filter_map(|set| resources.sets.get(set)) {
            for plane in set.sampled.iter().filter(varies).flat_map(View::planes) {
                let same_size =
                    step.pass.as_ref().is_some_and(|pass| pass.size == resources.size(plane));
                let own_pixels =
                    same_size && (own_pixel || (own_depth && resources.image(plane).multisampled));
                step.reads.push(Read { plane, own_pixels });
            }
            // A compute pass can leave stale sets bound, whose images may be gone.
            for plane in set
                .storage_images
                .iter()
                .filter(|view| resources.images.contains_key(&view.image))
                .flat_map(View::planes)
            {
                step.writes.push(plane);
                step.reads.extend(
                    (!known_passes::overwrites_storage(step.label))
                        .then_some(Read { plane, own_pixels: false }),
                );
            }
            // A fragment can store to any texel, so no area of a pass tells which it leaves.
            let scatters = step.pass.is_some() && !set.storage_images.is_empty();
            if scatters || !set.storage_buffers.is_disjoint(&resources.writable) {
                step.runs = Runs::Everywhere;
            }
        }
    }

    fn copy(&self, step: &mut Step, texels: &Texels, written: bool) {
        for &(layers, extent) in &texels.regions {
            let range = vk::ImageSubresourceRange {
                aspect_mask: layers.aspect_mask,
                base_mip_level: layers.mip_level,
                level_count: 1,
                base_array_layer: layers.base_array_layer,
                layer_count: layers.layer_count,
            };
            for plane in self.resources.view(texels.image, range).iter().flat_map(View::planes) {
                let image = self.resources.image(plane);
                let whole = image.extent(plane.mip).to_array()
                    == [extent.width, extent.height, extent.depth]
                    && layers.aspect_mask == image.aspects();
                step.writes.extend(written.then_some(plane));
                step.reads
                    .extend((!written || !whole).then_some(Read { plane, own_pixels: false }));
            }
        }
    }

    /// Notes what the frame's passes do with the cameras' pictures. That does not depend on where
    /// they run, so the `auto` strategy can go by it without flapping.
    fn follow_pictures(&mut self, step: &Step) {
        let mut pictured = known_passes::shades_scene(step.label);
        for read in &step.reads {
            let state = self.resources.state(read.plane);
            let (fresh, age) = (
                state.written_in == self.submission,
                state.pictured_in.map(|frame| self.frame - frame),
            );
            pictured |= age == Some(0);
            if step.runs != Runs::OnFirstDevice {
                self.effects.read_neighbours |= age == Some(0) && !read.own_pixels;
                self.effects.read_history |=
                    age == Some(1) || (age == Some(0) && step.runs == Runs::Everywhere);
            }
            let image = self.resources.image_mut(read.plane);
            if !fresh && !image.portable {
                image.remembered_in = Some(self.frame);
            }
        }
        for &plane in &step.writes {
            self.resources.image_mut(plane).varies = true;
            let state = self.resources.state(plane);
            state.pictured_in = pictured.then_some(self.frame);
            if !known_passes::is_internal(step.label) {
                state.written_in = self.submission;
            }
        }
    }
}
