// What the benchmarks of chats say to a model.
import { readFileSync } from 'node:fs';

export const PROSE = readFileSync(new URL('../examples/sample.txt', import.meta.url), 'utf8');

export const TOPICS =
  `tides; sourdough; glaciers; compound interest; vaccines; bridges; the printing press; bird migration; chess openings;
  volcanoes; jazz; solar panels; sleep; coral reefs; inflation; bicycles; the Silk Road; antibiotics; rainbows; beekeeping; elections;
  compilers; deserts; coffee; telescopes; insurance; earthquakes; origami; railways; composting; lighthouses; marathons`.split(
    /;\s+/,
  );

export function questionsAbout(topic: string): string[] {
  return [
    `I know almost nothing about ${topic}. Can you explain the basics to me?`,
    'Thank you. What do people most often get wrong about it, and why?',
    'How would you make that clear to a child of ten, with an example?',
    'What has changed in the last hundred years in how we think about it?',
    'Finally, what should I try or read next if I want to learn more?',
  ];
}
