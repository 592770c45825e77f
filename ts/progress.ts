/** `done` of `total` units of one stage of a job. A stage's first report has `done` 0, unless it is resumed. */
export interface Progress {
  stage: string;
  done: number;
  total: number;
  /** Of the training step that has just ended. */
  loss?: number;
  /** What training is estimated to need, before any of it is taken. */
  memoryBytes?: number;
}

export interface JobOptions {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}
