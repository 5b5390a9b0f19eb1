; Noticing Ctrl-C in a job that Python did not call, such as one of XLA's.
;
; Python runs its signal handlers only on its main thread and between its own instructions, so it
; cannot help there. Instead, a job that lasts puts a counter in front of the process's handler for
; SIGINT, which still gets every signal. It does so only while Python's own handler is the default
; one: a program that handles SIGINT itself means its solves to go on. Whenever Python sets a
; handler, that removes the counter.

declare ptr @PyOS_getsig(i32)
declare ptr @PyOS_setsig(i32, ptr)
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare void @Py_DecRef(ptr)

; How often SIGINT has come, plus one, and the process's handler that the counter calls.
@count = private global i64 1
@next_handler = private global ptr null

; Python's getsignal and default_int_handler, or nulls when Python must not be entered.
@getsignal = private global ptr null
@default_handler = private global ptr null

; The format with which Python's C interface passes one int.
@one_int = private constant [2 x i8] c"i\00"

; Remember those two objects. The caller holds Python's lock, and keeps them alive.
define i64 @remember(ptr %getsignal, ptr %default_handler) {
  store ptr %default_handler, ptr @default_handler
  store atomic ptr %getsignal, ptr @getsignal seq_cst, align 8
  ret i64 0
}

; Count a signal, and pass it on.
define private void @counter(i32 %signal) {
  %handler = load ptr, ptr @next_handler
  call void %handler(i32 %signal)
  atomicrmw add ptr @count, i64 1 seq_cst
  ret void
}

; Put the counter in front of the process's handler, if it is not there and Ctrl-C is meant to end
; the work. It always calls the same handler, since another one might in turn call the counter.
define private void @install() {
start:
  %getsignal = load atomic ptr, ptr @getsignal seq_cst, align 8
  %may_enter = icmp ne ptr %getsignal, null
  %first_look = call ptr @PyOS_getsig(i32 $SIGINT)
  %is_missing = icmp ne ptr %first_look, @counter
  %is_due = and i1 %may_enter, %is_missing
  br i1 %is_due, label %ask_python, label %done
ask_python:
  %lock = call i32 @PyGILState_Ensure()
  %in_python = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr %getsignal, ptr @one_int, i32 $SIGINT)
  call void @Py_DecRef(ptr %in_python)
  %default_handler = load ptr, ptr @default_handler
  %is_default = icmp eq ptr %in_python, %default_handler
  %current = call ptr @PyOS_getsig(i32 $SIGINT)
  ; The values for ignoring a signal and the like are small numbers, and no functions.
  %address = ptrtoint ptr %current to i64
  %is_function = icmp sge i64 %address, $PAGE
  %known = load ptr, ptr @next_handler
  %is_first = icmp eq ptr %known, null
  %is_known = icmp eq ptr %known, %current
  %is_safe = or i1 %is_first, %is_known
  %is_suitable = and i1 %is_function, %is_safe
  %installs = and i1 %is_default, %is_suitable
  br i1 %installs, label %replace, label %leave_python
replace:
  store ptr %current, ptr @next_handler
  call ptr @PyOS_setsig(i32 $SIGINT, ptr @counter)
  br label %leave_python
leave_python:
  call void @PyGILState_Release(i32 %lock)
  br label %done
done:
  ret void
}

; Tell whether SIGINT has come since this was first asked for the job.
define i1 @was_interrupted(ptr %job) {
start:
  %count = load atomic i64, ptr @count seq_cst, align 8
  %seen_field = getelementptr i64, ptr %job, i64 $JOB_INTERRUPTS
  %outcome = cmpxchg ptr %seen_field, i64 0, i64 %count seq_cst seq_cst
  %seen = extractvalue {i64, i1} %outcome, 0
  %is_first = extractvalue {i64, i1} %outcome, 1
  br i1 %is_first, label %begin, label %compare
begin:
  call void @install()
  ret i1 false
compare:
  %has_come = icmp ugt i64 %count, %seen
  ret i1 %has_come
}
