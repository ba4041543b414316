/** A device that records its reads, and can delay them, hold them back or fail them. */
export class WatchedDevice {
  /** `{ offset, length }` of each read, in the order of issue. */
  reads = [];
  inFlight = 0;
  bytesInFlight = 0;
  mostInFlight = 0;
  mostBytesInFlight = 0;
  /** Milliseconds that each read takes. */
  latency = 0;
  /** Given a read, it may return a promise for that to wait for, or throw. */
  intercept = () => undefined;

  constructor(device) {
    this.device = device;
    this.size = device.size;
  }

  get bytesRead() {
    return this.reads.reduce((sum, { length }) => sum + length, 0);
  }

  /** Starts counting anew. */
  reset() {
    this.reads = [];
    this.mostInFlight = this.mostBytesInFlight = 0;
  }

  async read(into, offset) {
    const request = { offset, length: into.length };
    this.reads.push(request);
    this.mostInFlight = Math.max(this.mostInFlight, ++this.inFlight);
    this.mostBytesInFlight = Math.max(this.mostBytesInFlight, (this.bytesInFlight += into.length));
    try {
      await this.intercept(request);
      if (this.latency > 0) await new Promise((resolve) => setTimeout(resolve, this.latency));
      await this.device.read(into, offset);
    } finally {
      this.inFlight--;
      this.bytesInFlight -= into.length;
    }
  }

  /** Holds back every read from now on, until the function that it returns is called. */
  hold() {
    let release;
    const gate = new Promise((resolve) => (release = resolve));
    this.intercept = () => gate;
    return release;
  }

  write(data, offset) {
    return this.device.write(data, offset);
  }

  flush() {
    return this.device.flush();
  }
}
