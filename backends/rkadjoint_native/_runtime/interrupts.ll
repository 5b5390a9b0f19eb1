; Noticing Ctrl-C in a job that Python did not call, such as one of XLA's.
;
; Ctrl-C ends a job only while Python's handler for SIGINT is the default one, which raises
; KeyboardInterrupt. A program that handles the signal itself means its solves to go on.
;
; A job on Python's main thread asks Python whether the signal is pending, and leaves it so. It then
; ends without an error, since KeyboardInterrupt is raised as soon as its caller returns, and an
; error of its own would hide that.
;
; Any other thread cannot ask. It puts a counter in front of the process's handler, which still gets
; every signal, and its job ends with an error. Whenever Python sets a handler, the counter is gone.

declare ptr @PyOS_getsig(i32)
declare ptr @PyOS_setsig(i32, ptr)
declare i32 @PyOS_InterruptOccurred()
declare void @PyErr_SetInterrupt()
declare i32 @PyThread_get_thread_ident()
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare void @Py_DecRef(ptr)

; How often SIGINT has come, plus one, and the process's handler that the counter calls.
@count = private global i64 1
@next_handler = private global ptr null

; Python's getsignal, or null when Python must not be entered; its default_int_handler; and the low
; bits of the identifier of its main thread.
@getsignal = private global ptr null
@default_handler = private global ptr null
@main_thread = private global i32 0

; The format with which Python's C interface passes one int.
@one_int = private constant [2 x i8] c"i\00"

; Remember those three. The caller keeps the objects alive.
define i64 @remember(ptr %getsignal, ptr %default_handler, i64 %main_thread) {
  %low_bits = trunc i64 %main_thread to i32
  store i32 %low_bits, ptr @main_thread
  store ptr %default_handler, ptr @default_handler
  store atomic ptr %getsignal, ptr @getsignal seq_cst, align 8
  ret i64 0
}

; Tell whether Python's handler is the default one. The caller holds Python's lock.
define private i1 @has_default_handler(ptr %getsignal) {
  %handler = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr %getsignal, ptr @one_int, i32 $SIGINT)
  call void @Py_DecRef(ptr %handler)
  %default_handler = load ptr, ptr @default_handler
  %answer = icmp eq ptr %handler, %default_handler
  ret i1 %answer
}

; Tell whether Python is about to raise KeyboardInterrupt. Only its main thread can find that out.
define private i1 @is_pending(ptr %getsignal) {
start:
  %lock = call i32 @PyGILState_Ensure()
  %is_default = call i1 @has_default_handler(ptr %getsignal)
  br i1 %is_default, label %look, label %done
look:
  %occurred = call i32 @PyOS_InterruptOccurred()
  %has_come = icmp ne i32 %occurred, 0
  br i1 %has_come, label %put_back, label %done
put_back:
  call void @PyErr_SetInterrupt()
  br label %done
done:
  %answer = phi i1 [false, %start], [false, %look], [true, %put_back]
  call void @PyGILState_Release(i32 %lock)
  ret i1 %answer
}

; Pass a signal on, and count it.
define private void @counter(i32 %signal) {
  %handler = load ptr, ptr @next_handler
  call void %handler(i32 %signal)
  atomicrmw add ptr @count, i64 1 seq_cst
  ret void
}

; Put the counter in front of the process's handler, if it is not there and Python's handler is the
; default one. It always calls the same handler, since another might in turn call the counter.
define private void @install_counter(ptr %getsignal) {
start:
  %first_look = call ptr @PyOS_getsig(i32 $SIGINT)
  %is_missing = icmp ne ptr %first_look, @counter
  br i1 %is_missing, label %ask_python, label %done
ask_python:
  %lock = call i32 @PyGILState_Ensure()
  %is_default = call i1 @has_default_handler(ptr %getsignal)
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

; Tell whether the counter has seen SIGINT since this was first asked for the job, and the job has
; since had its time to finish.
define private i1 @is_overdue(ptr %job, ptr %getsignal) {
start:
  %count = load atomic i64, ptr @count seq_cst, align 8
  %seen_field = getelementptr i64, ptr %job, i64 $JOB_INTERRUPTS
  %outcome = cmpxchg ptr %seen_field, i64 0, i64 %count seq_cst seq_cst
  %seen = extractvalue {i64, i1} %outcome, 0
  %is_first = extractvalue {i64, i1} %outcome, 1
  br i1 %is_first, label %begin, label %compare
begin:
  call void @install_counter(ptr %getsignal)
  br label %not_yet
compare:
  %has_come = icmp ugt i64 %count, %seen
  br i1 %has_come, label %wait, label %not_yet
wait:
  %looks_field = getelementptr i64, ptr %job, i64 $JOB_LATE_LOOKS
  %looks = atomicrmw add ptr %looks_field, i64 1 monotonic
  %answer = icmp uge i64 %looks, $LOOKS_OF_GRACE
  ret i1 %answer
not_yet:
  ret i1 false
}

; Return the reason why Ctrl-C stops a job, or zero. This is the poll of a job.
define i64 @poll_for_interrupt(ptr %job) {
start:
  %getsignal = load atomic ptr, ptr @getsignal seq_cst, align 8
  %may_enter = icmp ne ptr %getsignal, null
  br i1 %may_enter, label %which_thread, label %go_on
go_on:
  ret i64 0
which_thread:
  %thread = call i32 @PyThread_get_thread_ident()
  %main_thread = load i32, ptr @main_thread
  %is_main = icmp eq i32 %thread, %main_thread
  br i1 %is_main, label %on_main_thread, label %elsewhere
on_main_thread:
  %is_pending = call i1 @is_pending(ptr %getsignal)
  %main_reason = select i1 %is_pending, i64 $ABANDONED, i64 0
  ret i64 %main_reason
elsewhere:
  %is_overdue = call i1 @is_overdue(ptr %job, ptr %getsignal)
  %other_reason = select i1 %is_overdue, i64 $INTERRUPT, i64 0
  ret i64 %other_reason
}
