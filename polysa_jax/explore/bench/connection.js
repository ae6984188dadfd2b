// This file carries messages to and from Python. A widget is not told when its server stops, so silence must show it.

const TICK_MILLISECONDS = 1000;
// Ticks are counted, and not seconds, since a busy or hidden page reads no messages either.
const SILENT_TICKS = 4;

class Connection {
  // While `isWorking()`, Python is asked for a sign of life at each tick. An idle page sends nothing.
  constructor(model, { receive, isWorking, showSilence }) {
    this.model = model;
    this.silentTicks = null; // while no reply is due
    this.listener = (message, buffers) => {
      this.silentTicks = null;
      showSilence(false);
      receive(message, buffers);
    };
    model.on("msg:custom", this.listener);
    this.timer = setInterval(() => {
      if (this.silentTicks === null) {
        if (isWorking()) this.ask({ type: "ping" });
      } else if (++this.silentTicks >= SILENT_TICKS) showSilence(true);
    }, TICK_MILLISECONDS);
  }

  tell(message) {
    try {
      this.model.send(message);
    } catch {
      this.silentTicks = SILENT_TICKS; // the kernel is known to be dead
    }
  }

  // Send a message that Python must reply to.
  ask(message) {
    this.silentTicks ??= 0;
    this.tell(message);
  }

  close() {
    clearInterval(this.timer);
    this.model.off("msg:custom", this.listener);
    this.tell({ type: "closed" });
  }
}
