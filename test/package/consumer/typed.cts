import prereg = require('rdma-prereg');

const bytes: Buffer = prereg.createPool({ size: '1MiB' }).alloc(8);
export = bytes;
