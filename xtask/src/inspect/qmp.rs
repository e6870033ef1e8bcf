//! QEMU's control socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use crate::instance::QMP_SOCKET;
use crate::machine::TIME_OUT;

pub struct Qmp(BufReader<UnixStream>);

impl Qmp {
    pub fn connect(instance: &Path) -> Result<Self> {
        let stream = UnixStream::connect(instance.join(QMP_SOCKET)).context("cannot reach QEMU")?;
        stream.set_read_timeout(Some(TIME_OUT))?;
        let mut qmp = Self(BufReader::new(stream));
        qmp.call("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    pub fn call(&mut self, command: &str, arguments: Value) -> Result<Value> {
        writeln!(self.0.get_mut(), "{}", json!({ "execute": command, "arguments": arguments }))?;
        for line in (&mut self.0).lines() {
            let mut message: Value = serde_json::from_str(&line.context("QEMU does not answer")?)?;
            if let Some(result) = message.get_mut("return") {
                return Ok(result.take());
            }
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
        }
        bail!("QEMU has ended")
    }
}
