//! Which of a group's queues draws, which copies, and which presents.

use ash::vk::{self, QueueFlags as Flags};

/// A queue: its family, and its index in that.
pub type Slot = (u32, u32);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Families {
    pub draw: Slot,
    /// Fills and presents swapchain images, without waiting behind later frames' drawing.
    pub show: Option<Slot>,
    /// Sends pixels to other devices, beside the drawing.
    pub copy: Option<Slot>,
}

impl Families {
    /// `None` if no family can draw.
    pub fn choose(all: &[vk::QueueFamilyProperties]) -> Option<Self> {
        let general = Flags::GRAPHICS | Flags::COMPUTE;
        // Video and optical-flow engines can copy too, but slowly.
        let plain = general | Flags::TRANSFER | Flags::SPARSE_BINDING | Flags::PROTECTED;
        let find = |test: &dyn Fn(Flags) -> bool| all.iter().position(|it| test(it.queue_flags));
        let only = |wanted: Flags| {
            find(&|flags| {
                plain.contains(flags)
                    && flags.contains(wanted)
                    && flags & general == wanted & general
            })
        };
        let (graphics, compute) = (find(&|flags| flags.contains(general)), only(Flags::COMPUTE));
        let mut taken = vec![0; all.len()];
        let mut take = |family: Option<usize>| {
            let family = family.filter(|&family| taken[family] < all[family].queue_count)?;
            taken[family] += 1;
            Some((family as u32, taken[family] - 1))
        };
        Some(Self {
            draw: take(graphics)?,
            show: take(graphics).or_else(|| take(compute)),
            copy: take(only(Flags::TRANSFER)).or_else(|| take(compute)),
        })
    }

    /// A single device moves no pixels, and presents in its drawing's order.
    pub fn draw_only(self) -> Self {
        Self { show: None, copy: None, ..self }
    }

    /// Each family in use, with its number of queues.
    pub fn counts(self) -> Vec<(u32, usize)> {
        let mut slots: Vec<Slot> =
            [Some(self.draw), self.show, self.copy].into_iter().flatten().collect();
        slots.sort_unstable();
        slots.chunk_by(|a, b| a.0 == b.0).map(|slots| (slots[0].0, slots.len())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(all: &[(Flags, u32)]) -> (Option<Slot>, Option<Slot>) {
        let family = |&(queue_flags, queue_count)| vk::QueueFamilyProperties {
            queue_flags,
            queue_count,
            ..Default::default()
        };
        let chosen = Families::choose(&all.iter().map(family).collect::<Vec<_>>()).unwrap();
        (chosen.show, chosen.copy)
    }

    #[test]
    fn each_job_gets_a_queue_of_its_own_where_there_is_one() {
        let (transfer, compute) = (Flags::TRANSFER, Flags::COMPUTE | Flags::TRANSFER);
        let (graphics, video) = (compute | Flags::GRAPHICS, transfer | Flags::VIDEO_DECODE_KHR);
        assert_eq!(
            choose(&[(graphics, 16), (transfer, 2), (compute, 8)]),
            (Some((0, 1)), Some((1, 0)))
        );
        assert_eq!(
            choose(&[(graphics, 1), (compute, 4), (video, 1)]),
            (Some((1, 0)), Some((1, 1)))
        );
        assert_eq!(choose(&[(graphics, 1), (video, 1)]), (None, None));
    }
}
