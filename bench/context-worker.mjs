// Times an `await` that has nothing to do with the cache, in one state of the cache.
import { setTimeout as sleep } from 'node:timers/promises';
import { built } from './contenders.mjs';
import { serve } from './support.mjs';

const AWAITS = 300_000;
const never = () => new Promise(() => {});

const STATES = {
  'Tidemark not loaded': () => {},
  'Loads have run; no bypass was ever used': ({ createCache }) => createCache().getOrLoad('k', async () => 1),
  'A loader is running': ({ createCache }) =>
    void createCache({ loadTimeout: Infinity }).getOrLoad('k', never),
  'A bypass is active': ({ withBypass }) => void withBypass('read', never),
  'A bypass has ended': ({ withBypass }) => withBypass('read', async () => {}),
};

serve({
  states: () => Object.keys(STATES),
  async measure(state) {
    await STATES[state](STATES[state].length > 0 && built('tidemark'));
    await sleep(100);
    const step = async () => {};
    let best = Infinity;
    for (let round = 0; round < 5; round++) {
      const start = performance.now();
      for (let i = 0; i < AWAITS; i++) await step();
      best = Math.min(best, ((performance.now() - start) * 1e6) / AWAITS);
    }
    return best;
  },
});
