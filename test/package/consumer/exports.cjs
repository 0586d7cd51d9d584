// Prints what each entry point exports, once `require` and `import` are seen to agree.
const { strictEqual } = require('node:assert');

async function namesOf(specifier) {
  const [required, imported] = [require(specifier), await import(specifier)];
  for (const name of Object.keys(imported)) strictEqual(required[name], imported[name]);
  return Object.keys(required);
}

Promise.all(['rdma-prereg', 'rdma-prereg/lwk', 'rdma-prereg/mpi', 'rdma-prereg/testing'].map(namesOf)).then((names) => {
  console.log(JSON.stringify(names));
});
