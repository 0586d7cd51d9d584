{
  'variables': {
    # Without the verbs headers the package still builds, and serves pools that have no device.
    'has_verbs%': '<!(${CXX:-c++} -E -x c++ -include infiniband/verbs.h /dev/null >/dev/null 2>&1 && echo 1 || echo 0)',
  },
  'target_defaults': {
    'include_dirs': ['.', "<!(node -p \"require('node-addon-api').include_dir\")"],
    'defines': [
      'NAPI_VERSION=8',
      'NAPI_CPP_EXCEPTIONS',
      'NODE_ADDON_API_CPP_EXCEPTIONS_ALL',
      'NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS',
    ],
    'cflags_cc!': ['-fno-exceptions', '-std=gnu++17'],
    'cflags_cc': ['-std=c++20', '-fexceptions', '-fvisibility=hidden'],
    # Node unloads an addon with the last worker that uses it. Threads, exit handlers and counters must outlive that.
    'ldflags': ['-Wl,-z,nodelete'],
  },
  'targets': [
    {
      'target_name': 'prereg_core',
      'sources': ['<!@(ls native/core/*.cc)'],
      'libraries': ['-ldl'],
    },
  ],
  'conditions': [
    ['has_verbs==1', {
      'targets': [
        {
          'target_name': 'prereg_verbs',
          'sources': ['<!@(ls native/verbs/*.cc native/lwk/*.cc)'],
          'include_dirs': ['../kmod'],
          'libraries': ['-libverbs', '-ldl'],
        },
      ],
    }],
  ],
}
