#ifdef HEADSHARD_HAS_AMX
#include <sys/syscall.h>
#include <unistd.h>
#endif

#include <stdexcept>
#include <string>

#include "cpu/form.h"

namespace headshard::cpu {

namespace portable {
extern const Form kForm;
}
namespace avx2 {
extern const Form kForm;
}
namespace avx512 {
extern const Form kForm;
}
namespace avx512bf16 {
extern const BfloatKernels kBfloatKernels;
}
namespace amx {
extern const BfloatKernels kBfloatKernels;
extern const EstimateKernels kEstimateKernels;
extern const ScreenKernels kScreenKernels;
}  // namespace amx

namespace {

#if defined(__x86_64__)
Form avx512With(std::string_view name, const BfloatKernels& bfloats) {
  Form form = avx512::kForm;
  form.name = name;
  form.bfloats = &bfloats;
  return form;
}
#endif

#ifdef HEADSHARD_HAS_AMX
// Linux saves the tile registers only for a process that has asked it to.
bool enableAmx() {
  constexpr int kRequestPermission = 0x1023, kTileData = 18;
  return __builtin_cpu_supports("amx-bf16") && syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
}
#endif

std::vector<Form> runnableForms() {
  std::vector<Form> forms;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512vnni")) {
    forms.push_back(avx512::kForm);
    if (__builtin_cpu_supports("avx512bf16")) {
      // The bfloat16 dot product has twice the float rate on AMD, and about half of it on Intel.
      forms.insert(__builtin_cpu_is("amd") ? forms.begin() : forms.end(),
                   avx512With("avx512bf16", avx512bf16::kBfloatKernels));
#ifdef HEADSHARD_HAS_AMX
      if (enableAmx()) {
        forms.insert(forms.begin(), avx512With("amx", amx::kBfloatKernels));
        forms[0].roundedEstimates = amx::kEstimateKernels;
        if (__builtin_cpu_supports("amx-int8")) forms[0].screen = amx::kScreenKernels;
      }
#endif
    }
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) forms.push_back(avx2::kForm);
#endif
  forms.push_back(portable::kForm);
  return forms;
}

}  // namespace

std::vector<std::string_view> supportedForms() {
  std::vector<std::string_view> names;
  for (const Form& form : runnableForms()) names.push_back(form.name);
  return names;
}

Form findForm(std::string_view name) {
  std::string choices;
  for (const Form& form : runnableForms()) {
    if (form.name == name) return form;
    choices.append(choices.empty() ? "" : ", ").append(form.name);
  }
  throw std::runtime_error("this processor has no kernel form \"" + std::string(name) + "\"; it has " + choices);
}

}  // namespace headshard::cpu
