/** `done` of `total` units of one stage of a job. A stage's first report has `done` 0. */
export interface Progress {
  stage: string;
  done: number;
  total: number;
}

export interface JobOptions {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}
