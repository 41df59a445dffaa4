//! What a driver says that it can do with XDP: the `netdev` family of generic netlink, since Linux 6.3.

use netlink_packet_core::{
    DecodeError, DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
    NlasIterator,
};

use crate::io::netlink::Netlink;

/// The command, its version, and two reserved bytes.
const HEADER_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct XdpFeatures {
    pub native: bool,
    pub zero_copy: bool,
    /// Whether a zero-copy frame may span several chunks.
    pub zero_copy_chains: bool,
}

/// `None` if the kernel does not say.
pub(super) fn of(index: u32) -> Option<XdpFeatures> {
    const DEVICE_GET: u8 = 1;
    const DEVICE_INDEX: u16 = 1;
    const DEVICE_XDP_FEATURES: u16 = 3;
    const DEVICE_ZERO_COPY_SEGMENTS: u16 = 4;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const ZERO_COPY: u64 = 0b1000;

    let mut netlink = Netlink::open(libc::NETLINK_GENERIC).ok()?;
    let mut ask = |family, command, (kind, value): (u16, &[u8]), wanted| {
        let request = Message { family, command, attributes: vec![(kind, value.to_vec())] };
        let reply = netlink.request(request, 0).ok()?.pop()?;
        reply.attributes.into_iter().find_map(|(kind, value)| (kind == wanted).then_some(value))
    };
    let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".as_slice());
    let family = ask(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        name,
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let family = u16::from_ne_bytes(*family.first_chunk()?);
    let bits = ask(family, DEVICE_GET, (DEVICE_INDEX, &index.to_ne_bytes()), DEVICE_XDP_FEATURES)?;
    let bits = u64::from_ne_bytes(*bits.first_chunk()?);
    let segments = ask(family, DEVICE_GET, (DEVICE_INDEX, &index.to_ne_bytes()), DEVICE_ZERO_COPY_SEGMENTS);
    let segments = segments.and_then(|bytes| bytes.first_chunk().copied()).map_or(1, u32::from_ne_bytes);
    Some(XdpFeatures {
        native: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        zero_copy: bits & ZERO_COPY != 0,
        zero_copy_chains: segments > 1,
    })
}

struct Message {
    family: u16,
    command: u8,
    attributes: Vec<(u16, Vec<u8>)>,
}

impl Message {
    fn encodable(&self) -> Vec<DefaultNla> {
        self.attributes.iter().map(|(kind, value)| DefaultNla::new(*kind, value.clone())).collect()
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        HEADER_BYTES + self.encodable().as_slice().buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer[..HEADER_BYTES].copy_from_slice(&[self.command, 1, 0, 0]);
        self.encodable().as_slice().emit(&mut buffer[HEADER_BYTES..]);
    }
}

impl NetlinkDeserializable for Message {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let (&[command, ..], rest) =
            payload.split_first_chunk::<HEADER_BYTES>().ok_or("a reply without a header")?;
        let attributes =
            NlasIterator::new(rest).map(|found| found.map(|found| (found.kind(), found.value().to_vec())));
        Ok(Self { family: header.message_type, command, attributes: attributes.collect::<Result<_, _>>()? })
    }
}
