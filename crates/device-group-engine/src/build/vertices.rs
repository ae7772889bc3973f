//! The buffers that a draw takes its vertices from, and what the host knows of a few of those.

use ash::vk;
use device_group_shader::{access::Coordinate, reach::Vertex};

use crate::{
    command::{Address, Draw, State},
    track::{Attribute, Resources},
};

/// The vertices of a full-screen triangle, or of two that make a rectangle.
const MAX_VERTICES: u32 = 6;

#[derive(Default)]
pub struct VertexBuffers {
    pub indices: Option<(Address, vk::IndexType)>,
    bound: Vec<(u32, Address)>,
}

impl VertexBuffers {
    pub fn bind(&mut self, state: &State) {
        match *state {
            State::Indices(start, kind) => self.indices = Some((start, kind)),
            State::Vertices(slot, start) => {
                self.bound.retain(|it| it.0 != slot);
                self.bound.push((slot, start));
            }
            _ => {}
        }
    }

    /// Where an attribute's first element is.
    pub fn start_of(&self, attribute: &Attribute) -> Option<Address> {
        let (buffer, start) = self.bound.iter().find(|it| it.0 == attribute.binding)?.1;
        Some((buffer, start + u64::from(attribute.offset)))
    }

    /// The vertices of a draw, if they are few and known. An attribute that differs between its instances is left out.
    pub(super) fn fetch(
        &self,
        draw: &Draw,
        pipeline: vk::Pipeline,
        resources: &Resources,
    ) -> Option<Vec<Vertex>> {
        let &Draw::Direct {
            count: count @ ..=MAX_VERTICES,
            instances,
            first,
            base,
            first_instance,
        } = draw
        else {
            return None;
        };
        let vertex = |place| {
            let index = match base {
                Some(base) => self.index(place, resources)?.checked_add_signed(base)?,
                None => place,
            };
            let all = resources.attributes(pipeline).iter();
            let known = all.filter(|it| instances == 1 || !it.is_per_instance).flat_map(|it| {
                let element = if it.is_per_instance { first_instance } else { index };
                (0..it.floats).filter_map(move |part| {
                    let (buffer, start) = self.start_of(it)?;
                    let at =
                        start + u64::from(element) * u64::from(it.stride) + u64::from(4 * part);
                    Some((Coordinate::Attribute(it.location, part), resources.word(buffer, at)?))
                })
            });
            Some(Vertex { index, attributes: known.collect() })
        };
        (first..first.checked_add(count)?).map(vertex).collect()
    }

    fn index(&self, place: u32, resources: &Resources) -> Option<u32> {
        let ((buffer, start), kind) = self.indices?;
        match kind {
            vk::IndexType::UINT32 => resources.word(buffer, start + 4 * u64::from(place)),
            vk::IndexType::UINT16 => {
                let at = start + 2 * u64::from(place);
                Some(resources.word(buffer, at / 4 * 4)? >> (8 * (at % 4)) & 0xffff)
            }
            _ => None,
        }
    }
}
