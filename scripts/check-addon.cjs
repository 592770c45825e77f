// node-gyp-build runs this at install time, and compiles from source if it fails.
// Its own check binds symbols lazily, and so passes an addon that would end the process at its first call.
import('../dist/native/addon.js')
  .then(({ addon }) => addon().instructionSets())
  .catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  });
