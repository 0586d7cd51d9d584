// ramp.h as an addon, for method.js: writeRamp(array, first) and isRamp(array, first, step), on Float64Arrays.
#include "ramp.h"

#include <node_api.h>

struct arguments {
  double* array;
  size_t count;
  double first, step;
};

static struct arguments arguments_of(napi_env env, napi_callback_info info) {
  struct arguments given = {0};
  napi_value values[3];
  size_t length = 3;
  napi_get_cb_info(env, info, &length, values, NULL, NULL);
  napi_get_typedarray_info(env, values[0], NULL, &given.count, (void**)&given.array, NULL, NULL);
  napi_get_value_double(env, values[1], &given.first);
  if (length > 2) napi_get_value_double(env, values[2], &given.step);
  return given;
}

static napi_value call_write_ramp(napi_env env, napi_callback_info info) {
  struct arguments given = arguments_of(env, info);
  write_ramp(given.array, given.count, given.first);
  return NULL;
}

static napi_value call_is_ramp(napi_env env, napi_callback_info info) {
  struct arguments given = arguments_of(env, info);
  napi_value result = NULL;
  napi_get_boolean(env, given.count > 0 && is_ramp(given.array, given.count, given.first, given.step), &result);
  return result;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "writeRamp", .method = call_write_ramp},
      {.utf8name = "isRamp", .method = call_is_ramp},
  };
  napi_define_properties(env, exports, 2, functions);
  return exports;
}
