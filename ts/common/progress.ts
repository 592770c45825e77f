/** What a worker has done for a job so far. */
export interface WorkerShare {
  name: string;
  /** Solves, and shares of calibration passes. */
  tasks: number;
  seconds: number;
  /** Of all the workers' seconds. */
  share: number;
  fetchedBytes: number;
  storedBytes: number;
}

/** `done` of `total` units of one stage of a job. A stage's first report has `done` 0, unless it is resumed. */
export interface Progress {
  stage: string;
  done: number;
  total: number;
  /** Of the stage `quantize`, whose units are uneven in time. Absent until a decoder layer has been timed. */
  secondsLeft?: number;
  /** Of `compare`: the entry that it is working on, or "float model". */
  entry?: string;
  /** Of the training step that has just ended. */
  loss?: number;
  /** Estimates of what the job needs, in the first report of the stage `prepare`, before any of it is taken. */
  memoryBytes?: number;
  diskBytes?: number;
  /** Of the whole of `quantize`, where lowbit can tell. */
  seconds?: number;
  /** With a queue. */
  workers?: WorkerShare[];
  /** Something that people should know, such as that there is no worker. The rest repeats the last report. */
  notice?: string;
}

export interface JobOptions {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}
