//! The two directions of a connection. Any call can be cancelled without losing part of a message.

use std::io;

use bytes::{BufMut, BytesMut};
use pgwire::messages::data::DataRow;
use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use pgwire::tokio::server::MaybeTls;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::error::{CHANGED_RESULT, Result, SqlError, code, sql_error};

/// The largest message from a client that has signed in. pgwire has a far lower limit for others.
const MAX_MESSAGE_BYTES: usize = 8 * 1024 * 1024;
const READ_BYTES: usize = 8 * 1024;

pub(super) fn split(stream: MaybeTls, received: BytesMut) -> (Inbox, Outbox) {
    let (reader, writer) = tokio::io::split(stream);
    let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
    context.awaiting_frontend_ssl = false;
    (
        Inbox {
            reader,
            buffer: received,
            context,
        },
        Outbox {
            writer,
            buffer: BytesMut::new(),
        },
    )
}

pub(super) struct Inbox {
    reader: ReadHalf<MaybeTls>,
    buffer: BytesMut,
    pub(super) context: DecodeContext,
}

impl Inbox {
    pub(super) async fn next(&mut self) -> Result<PgWireFrontendMessage> {
        loop {
            if !self.context.awaiting_frontend_startup {
                check_message(&self.buffer)?;
            }
            if let Some(message) = PgWireFrontendMessage::decode(&mut self.buffer, &self.context)? {
                return Ok(message);
            }
            self.read().await?;
        }
    }

    /// Returns once the client has gone. It keeps what the client sends meanwhile.
    pub(super) async fn closed(&mut self) -> SqlError {
        while self.buffer.len() < MAX_MESSAGE_BYTES {
            if let Err(error) = self.read().await {
                return error.into();
            }
        }
        std::future::pending().await
    }

    async fn read(&mut self) -> io::Result<()> {
        self.buffer.reserve(READ_BYTES);
        match self.reader.read_buf(&mut self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

/// Refuses a first message that is too long, or whose SQL is not UTF-8. pgwire would replace the
/// bad bytes, and a write would then store other text.
fn check_message(buffer: &[u8]) -> Result<()> {
    let Some((&[kind, a, b, c, d], rest)) = buffer.split_first_chunk() else {
        return Ok(());
    };
    let length = (u32::from_be_bytes([a, b, c, d]) as usize).saturating_sub(4);
    if length > MAX_MESSAGE_BYTES {
        return Err(sql_error!(
            PROGRAM_LIMIT_EXCEEDED,
            "a message is over the limit of 8 MB"
        )
        .fatal());
    }
    let Some(body) = rest.get(..length).filter(|_| matches!(kind, b'Q' | b'P')) else {
        return Ok(());
    };
    let mut texts = body.split(|byte| *byte == 0).take(2);
    if texts.all(|text| str::from_utf8(text).is_ok()) {
        return Ok(());
    }
    Err(sql_error!(
        CHARACTER_NOT_IN_REPERTOIRE,
        "the statement is not UTF-8: set the client's encoding to that"
    )
    .fatal())
}

pub(super) struct Outbox {
    writer: WriteHalf<MaybeTls>,
    /// Whole messages that have not been sent.
    pub(super) buffer: BytesMut,
}

impl Outbox {
    pub(super) fn push(&mut self, message: impl Message) -> Result<()> {
        let start = self.buffer.len();
        Ok(message
            .encode(&mut self.buffer)
            .inspect_err(|_| self.buffer.truncate(start))?)
    }

    /// Appends a row of `text`, which is the same in both formats.
    pub(super) fn push_text_row(&mut self, values: &[&str]) -> Result<()> {
        let mut data = BytesMut::new();
        for value in values {
            data.put_u32(value.len() as u32);
            data.put_slice(value.as_bytes());
        }
        self.push(DataRow::new(data, values.len() as i16))
    }

    pub(super) fn push_error(&mut self, error: &SqlError) -> Result<()> {
        let severity = if error.is_fatal { "FATAL" } else { "ERROR" };
        let mut fields = fields(severity, error.code, &error.message);
        // Drivers know by this routine of PostgreSQL's that they should prepare again.
        fields.extend(
            (error.message == CHANGED_RESULT).then(|| (b'R', "RevalidateCachedQuery".to_owned())),
        );
        self.push(ErrorResponse::new(fields))
    }

    pub(super) fn push_warning(&mut self, message: &str) -> Result<()> {
        self.push(NoticeResponse::new(fields(
            "WARNING",
            code::WARNING,
            message,
        )))
    }

    pub(super) fn push_notice(&mut self, message: &str) -> Result<()> {
        self.push(NoticeResponse::new(fields(
            "NOTICE",
            code::SUCCESSFUL_COMPLETION,
            message,
        )))
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        self.writer.write_all_buf(&mut self.buffer).await?;
        self.writer.flush().await
    }

    /// Sends what has gathered, unless that is too little to be worth a packet.
    pub(super) async fn flush_if_large(&mut self) -> io::Result<()> {
        const MIN_BYTES: usize = 8 * 1024;
        if self.buffer.len() >= MIN_BYTES {
            self.flush().await?;
        }
        Ok(())
    }
}

fn fields(severity: &str, code: &str, message: &str) -> Vec<(u8, String)> {
    /// Some clients take a longer message for a broken connection.
    const MAX_BYTES: usize = 8000;
    let message = &message[..message.floor_char_boundary(MAX_BYTES)];
    let fields = [
        (b'S', severity),
        (b'V', severity),
        (b'C', code),
        (b'M', message),
    ];
    fields
        .map(|(kind, text)| (kind, text.replace('\0', "\\0")))
        .into()
}

/// Appends what `push` writes, after its length. That includes `extra` bytes: 4 for a message, which
/// counts the length itself, and 0 for a value.
#[inline]
pub(super) fn with_length(
    out: &mut BytesMut,
    extra: usize,
    push: impl FnOnce(&mut BytesMut) -> Result<()>,
) -> Result<()> {
    let start = out.len();
    out.put_i32(0);
    push(out)?;
    let length = i32::try_from(out.len() - start - 4 + extra).map_err(|_| {
        sql_error!(
            PROGRAM_LIMIT_EXCEEDED,
            "a row is over the protocol's limit of 2 GB"
        )
    })?;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    Ok(())
}
